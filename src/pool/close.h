/*
 * Ending a pool. A guard may outlive it: the frame is then an orphan, and is parked, so that only
 * the slow path of an unpin has to know.
 */
#ifndef POOL_CLOSE_H
#define POOL_CLOSE_H

#include "pool/internal.h"

/* Drops a parked frame's last pin. For the last orphan it frees the pool. The lock is not held. */
void close_unpin_parked(struct bc_pool *pool, struct frame *frame);

/* Drops any pin. The lock is not held. */
static inline void unpin_frame(struct bc_pool *pool, struct frame *frame)
{
    if (!frame_try_unpin(frame)) {
        close_unpin_parked(pool, frame);
    }
}

#endif
