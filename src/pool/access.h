/*
 * Hits reach the replacer in batches, so that a hit writes no shared line. All batches are applied
 * before each eviction. If a batch is full and the lock is taken, the replacer goes without it,
 * unless it is a stream's, or one thread has a pool without cleaning to itself and needs exact
 * results.
 */
#ifndef POOL_ACCESS_H
#define POOL_ACCESS_H

#include "pool/internal.h"

int access_create(struct bc_pool *pool);
void access_destroy(struct bc_pool *pool);

/* Counts a hit on a frame that the caller has pinned. The lock is not held. */
void access_note(struct bc_pool *pool, struct frame *frame, enum access_kind kind);
uint64_t access_hits(const struct bc_pool *pool);

/* Applies the noted accesses. Every decision that depends on them comes after this. */
void access_drain(struct bc_pool *pool);

#endif
