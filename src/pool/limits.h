/* How much of the pool may be dirty, condemned, read ahead or wired. */
#ifndef POOL_LIMITS_H
#define POOL_LIMITS_H

#include "pool/internal.h"

/* Sets pool->limits, after a change to the configuration, to pool->wanted or to the wired pages. */
void limits_update(struct bc_pool *pool);

#endif
