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
    uint64_t bytes;
    _Atomic bool write_through;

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

static inline uint64_t clip(const struct volume *volume, uint64_t offset, uint64_t length)
{
    return offset < volume->bytes ? min_u64(length, volume->bytes - offset) : 0;
}

void read_serve(struct volume *volume, const struct request *request);

#endif
