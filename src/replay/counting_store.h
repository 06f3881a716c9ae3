/* A store that only counts: reads leave their buffers as they are, and writes go nowhere. */
#ifndef REPLAY_COUNTING_STORE_H
#define REPLAY_COUNTING_STORE_H

#include "base/log.h"
#include "store/store.h"

/* It is for a pool that allocates no pages. */
int counting_store_create(uint64_t bytes, struct store **created, struct failure *failure);

#endif
