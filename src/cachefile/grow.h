/* The store's operations for an image that grows. No lock is held. */
#ifndef CACHEFILE_GROW_H
#define CACHEFILE_GROW_H

#include "cachefile/state.h"

int grow_prepare(struct store *store, uint64_t least, uint64_t *bytes, struct failure *failure);
int grow_complete(struct store *store, uint64_t bytes, struct failure *failure);

#endif
