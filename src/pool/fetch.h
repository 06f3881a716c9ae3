/*
 * Pinning pages: hits without the lock, and misses in batches. The lock is not held.
 *
 * A thread that holds pins waits only for I/O, which needs no frame, never for other threads' pins
 * or for a zeroing. It returns a shorter batch instead. So requests cannot deadlock, whatever their
 * size and the pool's.
 */
#ifndef POOL_FETCH_H
#define POOL_FETCH_H

#include "pool/reclaim.h"

struct fetch {
    struct page_span span;
    enum wait_scope scope; /* for the first page */
    bool counted;          /* an earlier attempt has counted the access, if it is a hit */
};

/* What the library's calls ask for. */
#define FETCH_ONE(page)                                                                            \
    ((struct fetch){.span = {.first = (page), .count = 1, .deadline = NEW_DEADLINE}})

/* Returns how many pages it pinned, at least one, or an error with none pinned. */
int fetch_pages(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames);

/* Pins, latches exclusively and marks dirty one page. With whole, a miss reads nothing. */
int fetch_for_writing(struct bc_pool *pool, struct fetch fetch, bool whole, struct frame **frame);

#endif
