/* Getting a frame for a page: a free one, a victim's, or one that has to be written first. */
#ifndef POOL_RECLAIM_H
#define POOL_RECLAIM_H

#include "pool/internal.h"

/* What a miss may wait for, besides writes that make room. */
enum wait_scope {
    WAIT_FOR_RETRIES, /* another attempt at a failed write, or a server: the library's calls */
    WAIT_FOR_NOTHING, /* the rest of a batch, whose pins a zeroing may be waiting for */
    WAIT_FOR_ALL      /* also other threads' pins, and a zeroing */
};

/* A free frame that is on no list, or NULL. It never waits. */
struct frame *reclaim_take(struct bc_pool *pool, page_id incoming, bool prefetch);

/*
 * For after reclaim_take has failed; may wait. 0 means try again, and -ENOBUFS that the wait is out
 * of scope. If no frame can be written, it gives the store's error.
 */
int reclaim_wait(struct bc_pool *pool, enum wait_scope scope, struct deadline *deadline);

#endif
