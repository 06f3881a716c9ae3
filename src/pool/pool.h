/*
 * The buffer pool manager, as the layers above it see it. The calls that libblkcache exports are
 * declared in <blkcache/blkcache.h>; these are the rest. All but pool_destroy are thread-safe, and
 * page ranges lie within the image. A call that takes a deadline gives -EIO once it has passed.
 */
#ifndef POOL_POOL_H
#define POOL_POOL_H

#include "base/log.h"
#include "base/wait.h"
#include "policy/curve.h"
#include "pool/stats.h"
#include "store/store.h"

#define POOL_DEFAULT_BYTES (256 * MIB)
#define POOL_MAX_FRAMES (UINT32_C(1) << 30)
#define POOL_MAX_BATCH 257    /* the pages of an unaligned request of 1 MiB */
#define POOL_MAX_ASYNC 17     /* and of one of 64 KiB */
#define POOL_MAX_WARMING 1024 /* the pages that one pool_warm gets through */

struct pool_config {
    uint32_t frames;
    uint32_t max_frames; /* what pool_retune may grow it to; only addresses are set aside */
    const struct policy *policy;
    uint32_t k;
    const uint64_t *next_use; /* see struct policy_config */
    bool estimate_curve;      /* needs 8 frames or more */
    /*
     * Without cleaning, a page is written only when it is evicted or flushed, or its last write
     * failed, and one thread's counts are exact. With it, these two apply as well:
     */
    bool cleaning;
    uint32_t dirty_ratio;  /* percent of the unwired frames; cleaning starts at half of it */
    uint64_t dirty_expire; /* nanoseconds; 0 for never */
    struct logger logger;
};

/* The defaults, without cleaning. */
struct pool_config pool_default_config(void);

/* Takes the store over, and destroys it if it fails. */
int pool_create(struct store *store, const struct pool_config *config, struct bc_pool **created,
                struct failure *failure);

/* Lets the calling thread's next sync write what is under guards. No other call may be running. */
void pool_adopt_guards(struct bc_pool *pool);

/*
 * Waits for I/O in flight and drops everything else, dirty pages too. Guards that are still held
 * keep their pages' memory, which goes when the last is dropped. Accepts NULL.
 */
void pool_destroy(struct bc_pool *pool);

/* In a debug build, asserts the invariants of the whole pool. It takes time for each frame. */
void pool_check(struct bc_pool *pool);

struct store *pool_store(const struct bc_pool *pool);
struct pool_config pool_read_config(struct bc_pool *pool);
void pool_read_stats(struct bc_pool *pool, struct pool_stats *stats);
void pool_read_curve(struct bc_pool *pool, struct curve_estimate *estimate); /* if configured */
void pool_reset_curve(struct bc_pool *pool);

/*
 * Takes on the frames, policy, k, dirty_ratio and dirty_expire of another configuration: all of
 * them, or after an error none. The pages that the old policy values most stay. Shrinking writes
 * dirty pages that would not fit, and holds all requests back for a moment. One call at a time.
 * -E2BIG if more pages are wired than the new size allows.
 */
int pool_retune(struct bc_pool *pool, const struct pool_config *wanted);

/*
 * store_grow, for a size that store_prepare_growth has found. The caller keeps changes away from a
 * last page that is not whole, until it returns. After an error the size is the old one.
 */
int pool_grow(struct bc_pool *pool, uint64_t bytes, struct deadline *deadline,
              struct failure *failure);

/* Consecutive pages that a request reads. */
struct page_span {
    page_id first;
    uint32_t count;
    enum access_kind first_kind; /* of the first page's access */
    enum access_kind kind;       /* and of the others' */
    struct deadline *deadline;
    bool streaming; /* its misses take their turn with the read-ahead */
    /* Optional, for pool_read_batch: runs once the misses are under way, and must not wait. */
    void (*before_waiting)(void *context);
    void *context;
};

/*
 * Fills empty guards for the pages, reading the missing ones as one batch. Returns how many
 * it filled: at least one, at most POOL_MAX_BATCH, and otherwise fewer than count only if it would
 * have had to wait for other threads' pins. The caller holds no other pin.
 */
int pool_read_batch(struct bc_pool *pool, const struct page_span *span,
                    struct bc_read_guard *guards);

/* Tells the policy of this thread's hits, if they are many. Best called when nobody is waiting. */
void pool_catch_up(struct bc_pool *pool);

enum presence {
    PAGES_HELD,
    PAGES_GUESSED, /* one was prefetched, and has not been used yet */
    PAGES_MISSING
};

/* As far as can be told without a lock. A page that is being loaded counts as held. */
enum presence pool_peek(const struct bc_pool *pool, page_id first, uint32_t count);

/* True if reading them is unlikely to wait. */
bool pool_seems_to_hold(const struct bc_pool *pool, page_id first, uint32_t count);

struct frame;

struct async_read {
    /*
     * Runs on any thread, with no lock held, and must not wait for I/O. Without an error it must
     * call pool_guard_async_read.
     */
    void (*done)(struct async_read *read, int error);

    /* The pool's own. */
    struct link link;
    struct deadline *deadline;
    uint32_t count;
    uint32_t loaded;
    int error;
    struct frame *frames[POOL_MAX_ASYNC];
};

/*
 * Like pool_read_batch, but leaves the waiting for its reads to nobody: if it returns 0, read->done
 * follows or has run, and the deadline must last until then. If only the first pages can be held,
 * it runs on this thread, and may wait.
 */
int pool_read_async(struct bc_pool *pool, const struct page_span *span, struct async_read *read);

/* Fills an empty guard for each page, and returns their number. */
uint32_t pool_guard_async_read(struct bc_pool *pool, const struct async_read *read,
                               struct bc_read_guard *guards);

/* Returns once every asynchronous read's done has returned. */
void pool_await_async_reads(const struct bc_pool *pool);

/*
 * Fills an empty guard, waiting for a frame and for the dirty limit. With whole, the page is not
 * read, and the caller must overwrite all of it. The caller holds no other pin.
 */
int pool_write_page(struct bc_pool *pool, page_id page, bool whole, enum access_kind kind,
                    struct deadline *deadline, struct bc_write_guard *guard);

/*
 * Writes data, or zeros if it is NULL, to part of a page that is not cached, and never waits. False
 * if it has not: the page is cached, or the write is one for pool_write_page, which waits.
 */
bool pool_patch_page(struct bc_pool *pool, page_id page, size_t start, const uint8_t *data,
                     size_t length, enum access_kind kind);

/* Lets the processor's cache misses of a fetch that is soon to come overlap with other work. */
void pool_expect(const struct bc_pool *pool, page_id page);

/* Starts reading what is missing, and never waits. Returns how many pages it got through. */
uint32_t pool_prefetch(struct bc_pool *pool, page_id first, uint32_t count);

/* How many prefetched pages may wait for their first use before they displace each other. */
uint32_t pool_prefetch_budget(struct bc_pool *pool);

enum warming {
    WARM_SPARE_FRAMES, /* evicts nothing, and gives -ENOSPC once the pool is full */
    WARM_DISPLACING    /* the pages count as proven, and others make room */
};

/*
 * Caches the first few of some ascending pages, with background reads, and waits for those. Returns
 * how many it got through: at least one, and fewer while users' misses compete.
 */
int pool_warm(struct bc_pool *pool, const page_id *pages, uint32_t count, enum warming warming,
              struct deadline *deadline);

/* From any thread: a pool_warm with this deadline stops waiting for a server. */
void pool_cancel(struct bc_pool *pool, struct deadline *deadline);

bool pool_holds(struct bc_pool *pool, page_id page);

/*
 * A wired page stays in the pool until it is unwired. Users call that pinning, but unlike a frame's
 * pin it keeps nobody waiting: the page is written, zeroed and moved like any other.
 */
static inline uint32_t pool_wired_limit(uint32_t frames)
{
    return frames / 2;
}

/* A range that is to be wired. The owner is any number that no other wiring under way has. */
struct wire_request {
    uint64_t owner;
    page_id first; /* these two count in the first call only */
    uint64_t count;

    /* The results. */
    uint64_t left;   /* pages that it has yet to reach */
    uint64_t needed; /* after -E2BIG: how many pages would have been wired in all */
};

/*
 * Loads and holds the next few pages, and gives -EINPROGRESS. A call that finds none left commits
 * the range without waiting, and returns 0. After any other error but -EALREADY, which says that
 * the owner is making another call, the wiring is abandoned.
 */
int pool_wire(struct bc_pool *pool, struct wire_request *request, struct deadline *deadline);

/* Takes back all that the owner's wiring has done, if it has one. It is making no call. */
void pool_abandon_wiring(struct bc_pool *pool, uint64_t owner);

/* Hands the committed pages of any range back to the policy, however often they were wired. */
void pool_unwire(struct bc_pool *pool, page_id first, uint64_t count);

/* Committed, or held by a wiring under way. */
uint32_t pool_wired_pages(struct bc_pool *pool);

/*
 * The pages that were used, the wired ones and then the most valued first, in an array with room
 * for all frames, for the caller to free; NULL if memory is short. The policy forgets them, so the
 * pool can only be destroyed afterwards.
 */
page_id *pool_rank_pages(struct bc_pool *pool, uint32_t *count);

/* Writes the range's dirty pages. Carries on past errors and returns the first. */
int pool_write_out(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline);

/* pool_write_out, and then a sync of the image. */
int pool_sync(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline);

/* The count that makes a range from page 0 the whole image. */
#define ALL_PAGES UINT64_MAX

/* Zeroes pages on the image (IO_ZERO or IO_DISCARD) and drops all but the wired ones. */
int pool_zero(struct bc_pool *pool, enum io_kind kind, page_id first, uint64_t count,
              struct deadline *deadline);

/* Moves *offset to the next data or hole, or gives -ENXIO. It never reports a hole over a dirty
 * page. */
int pool_seek(struct bc_pool *pool, enum io_kind kind, uint64_t *offset, struct deadline *deadline);

/*
 * Calls report with the bytes of each run of dirty pages, in order. Returns true if a failed sync
 * of the image may also have lost pages that are no longer held; no sync succeeds after that.
 */
bool pool_list_unwritten(struct bc_pool *pool,
                         void (*report)(void *context, uint64_t offset, uint64_t length),
                         void *context);

#endif
