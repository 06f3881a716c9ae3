/*
 * Asynchronous reads: misses for which no thread waits. Whoever ends the last of a read's loads
 * finishes the read, which spares two switches between threads. A timer gives up on their behalf.
 */
#ifndef POOL_ASYNC_H
#define POOL_ASYNC_H

#include "pool/internal.h"

int async_create(struct bc_pool *pool);
void async_destroy(struct bc_pool *pool);

/* Takes over a read whose frames are pinned. Reads that no longer wait are moved to ready. */
void async_add(struct bc_pool *pool, struct async_read *read, struct list *ready);
/* The same for all of them, after loads have ended. */
void async_collect(struct bc_pool *pool, struct list *ready);
/* Calls their done, without the lock. */
void async_finish(struct bc_pool *pool, struct list *ready);

#endif
