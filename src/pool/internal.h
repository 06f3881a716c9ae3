/*
 * What all of the pool's files share. Everything else is private to one of its parts, which call
 * only those listed before them:
 *
 *   frames      frame, dirty, table, patch  where each page is, and which list its frame is on
 *   waiting     timeout, transfer           the store, and how long a request waits for it
 *   eviction    evict, access, limits, wire which page goes next, and which never does
 *   write-back  writeback/                  writing, syncing and zeroing
 *   loads       async, load                 reading
 *
 * reclaim, fetch, warm and partial put these together, for the files that have the pool's calls.
 *
 * Unless it says otherwise, a function of a part is called with pool->lock held and keeps it. One
 * that "may wait" gives the lock up in between, so its caller looks at everything again. A part's
 * create returns 0 or -ENOMEM, its destroy accepts that it failed or never ran, and its check
 * asserts its invariants, which hold whenever the lock is free.
 */
#ifndef POOL_INTERNAL_H
#define POOL_INTERNAL_H

#include "base/monotonic.h"
#include "pool/frame.h"
#include "pool/pool.h"

#define MAX_FORECAST 512
#define MAX_EXTRA_WRITES 16384
#define MAX_WRITES 2048 /* 8 MiB, since each needs a staging page */

/* Follow from the configuration and the number of wired pages. */
struct pool_limits {
    uint32_t cluster;    /* most pages that the cleaner gathers into one run */
    uint32_t forecast;   /* how many victims ahead the cleaner looks */
    uint32_t unread;     /* prefetched pages, past which they displace each other */
    uint32_t condemned;  /* dirty victims, past which a miss waits for one */
    uint32_t background; /* dirty pages, past which the cleaner works */
    uint32_t patches;    /* partly written pages, past which such writes wait for the rest */
    uint32_t dirty;      /* dirty pages, at which writers wait */
    uint32_t failed; /* failed pages, at which they get the error; the same, except in a retune */
    uint32_t wired;  /* the most wired pages */
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): it keeps hits off the lock's lines */
struct bc_pool {
    /* Never change. frames and arena have room for config.max_frames. */
    struct store *store;
    struct store_client client;
    struct frame *frames;
    uint8_t *arena;
    struct dirty_lists *dirty;
    struct frame_table *table;
    struct patches *patches;
    struct eviction *eviction;
    struct access_log *accesses;
    struct wirings *wirings;
    struct writeback *writeback;
    struct async_reads *async;
    struct loads *loads;
    struct partial_writes *partial; /* NULL if the pool makes no patches */

    _Atomic bool has_basic_guards; /* set once, by the first */

    /* These two change only under the lock, the first only as far as pool_retune says. */
    struct pool_config config;
    struct pool_limits limits;

    _Alignas(CACHE_LINE) pthread_mutex_t lock; /* guards the rest, and the parts */
    /* A frame or transfer came free, a write or zeroing ended, or the store's status changed. */
    pthread_cond_t progressed;
    struct pool_stats stats;          /* those that the pool counts itself */
    const struct pool_config *wanted; /* by a pool_retune that is under way; or NULL */
    uint64_t last_stamp;
    uint32_t wired;   /* frames */
    uint32_t orphans; /* frames that guards still hold after pool_destroy; 0 before it */
};

static inline frame_id pool_frame_id(const struct bc_pool *pool, const struct frame *frame)
{
    return (frame_id)(frame - pool->frames);
}

static inline uint8_t *pool_frame_data(const struct bc_pool *pool, const struct frame *frame)
{
    return pool->arena + pool_frame_id(pool, frame) * PAGE_BYTES;
}

/* Stamps order the pool's events: each is larger than all before, and close to the time. */
static inline uint64_t pool_stamp(struct bc_pool *pool)
{
    return pool->last_stamp = max_u64(pool->last_stamp + 1, monotonic_coarse());
}

#endif
