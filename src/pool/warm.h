/* Loading pages that nobody has asked for yet, a round at a time. */
#ifndef POOL_WARM_H
#define POOL_WARM_H

#include "pool/internal.h"

/*
 * May wait. Like pool_warm with WARM_DISPLACING for consecutive pages, but leaves each that it got
 * through pinned, in frames, which has room for POOL_MAX_WARMING.
 */
int warm_and_pin(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline,
                 struct frame **frames);

#endif
