/* What the volume's own files share. */
#ifndef VOLUME_INTERNAL_H
#define VOLUME_INTERNAL_H

#include "volume/guess.h"
#include "volume/volume.h"

/* For reads that the pool cannot hold at once. More such reads than this take turns. */
#define BOUNCE_BUFFERS 4

struct volume {
    struct guesser guesser;
    struct bc_pool *pool;
    _Atomic uint64_t bytes; /* only grows, under end_lock */
    _Atomic bool write_through;

    /* Both are held during I/O, and come before the pool's locks, in this order. */
    pthread_mutex_t growth_lock;
    pthread_mutex_t end_lock; /* held by a change to a last page that is not whole */

    uint8_t *bounce;
    pthread_mutex_t bounce_lock;
    pthread_cond_t bounce_returned;
    uint32_t bounce_taken; /* a bit for each; under bounce_lock */
};

/* A range of bytes, and the kinds of access that it makes to its pages. */
struct span {
    uint64_t offset;
    uint64_t end;
    enum access_kind first_kind;
    enum access_kind kind;
    bool waits; /* a write that is about to wait for the store anyway */
};

static inline uint64_t pages_of(const struct span *span)
{
    return pages_covering(span->end) - span->offset / PAGE_BYTES;
}

/* Takes the part of the span that lies in its first page off it, and returns its length. */
static inline size_t consume_page(struct span *span)
{
    const uint64_t length =
        min_u64(PAGE_BYTES - span->offset % PAGE_BYTES, span->end - span->offset);

    span->offset += length;
    span->first_kind = span->kind;
    return (size_t)length;
}

static inline uint64_t clip(uint64_t bytes, uint64_t offset, uint64_t length)
{
    return offset < bytes ? min_u64(length, bytes - offset) : 0;
}

void read_serve(struct volume *volume, const struct request *request);

#endif
