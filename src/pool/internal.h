/*
 * What the pool's own files share. docs/architecture.md explains the design and the lock order.
 *
 * Unless it says otherwise, a function declared here is called with pool->lock held and keeps it.
 * One that "may wait" gives the lock up in between, so its caller looks at everything again.
 */
#ifndef POOL_INTERNAL_H
#define POOL_INTERNAL_H

#include "base/hash_table.h"
#include "base/monotonic.h"
#include "base/wait.h"
#include "pool/frame.h"
#include "pool/pool.h"

#define ACCESS_STRIPES 32
#define ACCESS_BATCH 316 /* has room for the largest read on top of what pool_catch_up leaves */
#define LOAD_EVENTS 64
#define MAX_FORECAST 512

/* A hit that the replacer has yet to hear of. */
struct access {
    uint32_t frame_and_kind;
    uint32_t generation;
};

struct access_stripe {
    _Alignas(CACHE_LINE) _Atomic bool busy; /* guards the rest; nobody waits for it */
    uint32_t count;
    _Atomic uint64_t hits;
    struct access accesses[ACCESS_BATCH];
};

/* One page's read or write. */
struct transfer {
    struct io_request request;
    struct bc_pool *pool;
    struct frame *frame;
    uint64_t begun; /* writes: the stamp of the claim */
    bool latched;   /* writes: holds the frame's shared latch until the page has been copied */
};

/* A fixed supply of transfers. */
struct transfer_slab {
    struct transfer *transfers;
    uint8_t *staging; /* writes: a page for each transfer */
    struct list spare;
    uint32_t size;
    uint32_t capacity; /* how many of them the pool's present size allows */
    uint32_t in_use;
};

/* What a miss may wait for, besides writes that make room. */
enum patience {
    WAIT_FOR_RETRIES, /* another attempt at a failed write: the library's calls */
    WAIT_FOR_NOTHING, /* the rest of a batch, whose pins a zeroing may be waiting for */
    WAIT_FOR_ALL      /* also other threads' pins, and a zeroing */
};

/* A zeroing, sync or seek. It lives in the pool, because its caller may give up waiting for it. */
struct errand {
    struct io_request request;
    struct bc_pool *pool;
    /* Called once, with the lock, when the request has ended. Returns what the caller is told. */
    int (*conclude)(struct bc_pool *pool, const struct errand *errand);
    uint64_t begun; /* a stamp */
    int result;
    bool busy; /* until it is concluded */
    bool ended;
    bool abandoned;
};

/* Follow from the configuration. */
struct pool_limits {
    uint32_t cluster;    /* most pages that the cleaner gathers into one run */
    uint32_t forecast;   /* how many victims ahead the cleaner looks */
    uint32_t unread;     /* prefetched pages, past which they displace each other */
    uint32_t condemned;  /* dirty victims, past which a miss waits for one */
    uint32_t background; /* dirty pages, past which the cleaner works */
    uint32_t dirty;      /* dirty pages, at which writers wait */
    uint32_t failed; /* failed pages, at which they get the error; the same, except in a retune */
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): it keeps hits off the lock's lines */
struct bc_pool {
    /* These two change only under the lock, and only as far as pool_retune says. */
    struct pool_config config;
    struct pool_limits limits;

    /* Never change. The three tables have room for config.max_frames, and never move. */
    struct image *image;
    struct scheduler *scheduler;
    struct hash_table *page_table; /* its content changes under lock */
    /*
     * The frame that was last given to a page with these low bits. Neighbouring pages share a cache
     * line here, so most hits get by without the page table, whose lookups miss the processor's
     * caches.
     */
    _Atomic frame_id *shortcuts;
    _Atomic uint64_t shortcut_mask; /* this one follows config.frames */
    struct frame *frames;
    uint8_t *arena;
    pthread_t cleaner;
    bool has_cleaner;
    _Atomic bool has_basic_guards; /* set once, by the first */

    /* Need no lock. */
    struct access_stripe stripes[ACCESS_STRIPES];
    _Alignas(CACHE_LINE) _Atomic uint32_t pending_stripes; /* a bit for each that has accesses */
    _Atomic uint32_t used_stripes;                         /* and for each that ever had */
    _Atomic uint64_t stray_hits;                           /* that found their stripe busy */
    _Atomic uint32_t late_count; /* late reads, until their done has returned */
    struct log_limit read_errors;
    struct log_limit write_errors;
    struct log_limit sync_errors[2]; /* by data_lost, so that the first loss is always logged */
    _Atomic bool write_error_logged; /* and no line has yet said that the writes succeeded */

    _Alignas(CACHE_LINE) pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t progressed; /* a frame or transfer came free, or a write or zeroing ended */
    pthread_cond_t loaded[LOAD_EVENTS]; /* by frame id */
    pthread_cond_t cleaning_due;
    pthread_cond_t errand_ended;
    struct replacer *replacer;
    struct curve *curve; /* or NULL */
    struct transfer_slab loads;
    struct transfer_slab writes;
    struct pool_stats stats; /* those that the pool counts itself */
    uint64_t last_stamp;

    uint32_t frames_used;      /* the frames from here on have never been touched */
    uint32_t first_generation; /* theirs: later than that of any frame that shrinking wiped */
    struct list free;
    struct list unread;    /* loaded, oldest first */
    uint32_t unread_count; /* with those still loading */
    uint64_t turnover;     /* pages that have been given a frame */
    uint64_t misses_at_warming;

    /* Each unwritten frame is on exactly one of these. */
    struct list dirty; /* oldest first */
    struct list condemned;
    struct list failed;
    struct list fenced;
    struct list in_flight;
    uint32_t condemned_count; /* these two include frames in flight or fenced */
    uint32_t failed_count;

    struct list late;    /* late reads that wait for a load */
    uint64_t late_alarm; /* when the cleaner will look whether they have waited too long */

    /* The cleaner. */
    uint64_t retry_at;
    uint64_t retry_delay;
    uint32_t evictions_since_forecast;
    uint64_t cleaner_deadline; /* when it will wake by itself */
    bool cleaner_idle;         /* it waits, and nobody has woken it */
    bool stopping;

    /* What a failed sync of the image could lose. All are stamps, or 0. */
    uint64_t last_change;  /* the end of the latest write or zeroing */
    uint64_t last_dropped; /* the same among those whose pages are no longer held */
    uint64_t synced;       /* the start of the latest good sync */
    uint64_t sync_failed;  /* the end of the latest failed sync */
    int sync_error;        /* and its error */
    bool data_lost;

    struct errand syncing;
    struct errand zeroing;
    struct errand seeking;

    /* The range being zeroed, or everything while the pool shrinks; count is 0 if there is none. */
    page_id barrier_first;
    uint64_t barrier_count;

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

/* The page's frame, or NULL. Without the lock it is only a hint. */
static inline struct frame *pool_find(const struct bc_pool *pool, page_id page)
{
    frame_id id = 0;

    return hash_table_find(pool->page_table, page, &id) ? &pool->frames[id] : NULL;
}

/* Stamps order the pool's events: each is larger than all before, and close to the time. */
static inline uint64_t pool_stamp(struct bc_pool *pool)
{
    return pool->last_stamp = max_u64(pool->last_stamp + 1, monotonic_coarse());
}

static inline bool pool_behind_barrier(const struct bc_pool *pool, page_id page)
{
    return page - pool->barrier_first < pool->barrier_count;
}

static inline _Atomic frame_id *pool_shortcut(const struct bc_pool *pool, page_id page)
{
    return &pool->shortcuts[page &
                            atomic_load_explicit(&pool->shortcut_mask, memory_order_relaxed)];
}

/* pool.c */

struct pool_limits pool_limits_of(const struct pool_config *config);
/* Makes the tables usable up to this many frames. It needs no lock. */
int pool_extend(struct bc_pool *pool, uint32_t frames);
/* Sets config.frames, and the sizes that follow from it. */
void pool_set_frames(struct bc_pool *pool, uint32_t frames);

/* Unmaps what outlives pool_destroy while there are orphans, and frees the pool. Without the lock.
 */
void pool_free(struct bc_pool *pool);

/* guard.c */

/* Counts the orphans, and has the last unpin of each take the lock. No other thread is left. */
void guard_make_orphans(struct bc_pool *pool);

/* patience.c: waiting for an image that may have gone away. */

/* Like wait_for. Gives -EIO, at once, if the thread's job has waited for such an image too long. */
__attribute__((warn_unused_result)) int patience_wait(struct bc_pool *pool, pthread_cond_t *event);
/* The earliest time at which one who has waited since then may have to give up. */
uint64_t patience_deadline(const struct bc_pool *pool, uint64_t since, uint64_t now);
/* Counts such a failure, and returns its error. */
int patience_give_up(const struct bc_pool *pool);
/* True if the image is away, or has not got on for this long. */
bool patience_lags(const struct bc_pool *pool, uint64_t span);
/* True if writes in flight are not worth waiting for, where there is another way. */
bool patience_is_wasted(const struct bc_pool *pool);
/* May wait. Runs an errand that is not busy. After -EIO from the wait it is concluded later. */
int patience_run(struct bc_pool *pool, struct errand *errand, struct io_request request,
                 int (*conclude)(struct bc_pool *pool, const struct errand *errand));

/* late.c: reads that are finished by whoever ends their loads. */

/* Moves those that no longer wait to ready, which goes to late_finish, without the lock. */
void late_collect(struct bc_pool *pool, struct list *ready);
void late_finish(struct bc_pool *pool, struct list *ready);
/* Fails those that have waited too long, and sets the alarm. True if it has given up the lock. */
bool late_expire(struct bc_pool *pool, uint64_t now);

/* barrier.c: keeping everybody away from a range. */

#define BARRIER_MAX_LAG (2 * SECOND)

typedef void frame_visitor(struct bc_pool *pool, struct frame *frame);

/* May wait. Returns with the range's frames fenced and unused, or with an error and no barrier. */
int barrier_raise(struct bc_pool *pool, page_id first, uint64_t count);
/* Each frame of the range goes to release, which frees it or calls barrier_unfence. */
void barrier_lower(struct bc_pool *pool, frame_visitor *release);
void barrier_unfence(struct bc_pool *pool, struct frame *frame);

/* access.c: telling the replacer about uses. */

/* Counts a hit on a frame that the caller has pinned. The lock is not held. */
void access_note(struct bc_pool *pool, struct frame *frame, enum access_kind kind);
/* Reports a use: to the miss-ratio curve, and as access_apply does. */
void access_record(struct bc_pool *pool, struct frame *frame, enum access_kind kind);
void access_apply(struct bc_pool *pool, struct frame *frame, enum access_kind kind);
/* Applies the noted accesses. Every decision that depends on them comes after this. */
void access_drain(struct bc_pool *pool);

/* evict.c: where frames come from and go to. */

/* A free frame that is on no list, or NULL. It never waits. */
struct frame *evict_take(struct bc_pool *pool, page_id incoming, bool prefetch);
/*
 * For after evict_take has failed; may wait. 0 means try again, and -ENOBUFS that the caller's
 * patience does not cover the wait. If no frame can be written, it gives the image's error.
 */
int evict_make_room(struct bc_pool *pool, enum patience patience);
/* Each frees a frame that has no pins and no I/O, and otherwise returns false. */
bool evict_frame(struct bc_pool *pool, struct frame *frame);
bool evict_discard(struct bc_pool *pool, struct frame *frame); /* no eviction: it is unwanted */
/* Takes the page of a failed load out of the pool, and frees the frame once it has no pins. */
void evict_failed_load(struct bc_pool *pool, struct frame *frame);
void evict_put_free(struct bc_pool *pool, struct frame *frame);
/* Holds a frame back from eviction until evict_settle finds no more reason to. */
void evict_park(struct bc_pool *pool, struct frame *frame);
void evict_settle(struct bc_pool *pool, struct frame *frame);
void evict_unpin(struct bc_pool *pool, struct frame *frame);
/* Takes a prefetched frame off the books of unread ones. */
void evict_forget_unread(struct bc_pool *pool, struct frame *frame);

/* fetch.c: pinning pages. */

/* Enters a frame from evict_take in the page table, or gives it back. */
int fetch_assign(struct bc_pool *pool, struct frame *frame, page_id page);
/* May wait, for pinned frames that are loading. After an error they are no longer pinned. */
int fetch_await_loads(struct bc_pool *pool, struct frame *const *frames, uint32_t count);

struct fetch {
    page_id first;
    uint32_t count;
    enum access_kind first_kind;
    enum access_kind kind;
    enum patience patience; /* for the first page */
    bool counted;           /* an earlier attempt has counted the access, if it is a hit */
};

/* May wait. Pins pages from *pinned on, until an error. Their loads are still in the batch. */
int fetch_pin_all(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames,
                  uint32_t *pinned, struct list *batch);

/* The rest are called without the lock. */

/* Returns how many pages it pinned, at least one, or an error with none pinned. */
int fetch_pages(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames);
/* Pins, latches exclusively and marks dirty one page. With whole, a miss reads nothing. */
int fetch_for_writing(struct bc_pool *pool, struct fetch fetch, bool whole, struct frame **frame);

static inline void fetch_unpin(struct bc_pool *pool, struct frame *frame)
{
    if (!frame_try_unpin(frame)) {
        pthread_mutex_lock(&pool->lock);
        evict_unpin(pool, frame);
        pthread_mutex_unlock(&pool->lock);
    }
}

/* transfer.c: page I/O. Transfers are collected in a list under the lock, and then issued. */

int transfer_slab_init(struct transfer_slab *slab, uint32_t size, bool staged);
void transfer_slab_destroy(struct transfer_slab *slab);

static inline uint32_t transfer_slab_spare(const struct transfer_slab *slab)
{
    return slab->capacity - slab->in_use;
}

/* Makes a free frame a loading one. A load transfer must be spare. */
void transfer_add_load(struct bc_pool *pool, struct frame *frame, bool background,
                       struct list *batch);
/* Claims a frame for a write. False unless it is dirty, unfenced, unlatched, and one is spare. */
bool transfer_add_write(struct bc_pool *pool, struct frame *frame, bool background,
                        struct list *batch);
/* Starts the batch and empties it. The lock is not held. */
void transfer_submit(struct bc_pool *pool, struct list *batch);
/* The same with the lock. False if it was empty; otherwise it has given up the lock. */
bool transfer_issue(struct bc_pool *pool, struct list *batch);
/* Issues the batch, or if there is none, waits patiently for pool->progressed. */
__attribute__((warn_unused_result)) int transfer_issue_or_wait(struct bc_pool *pool,
                                                               struct list *batch);

/* dirty.c: the books of unwritten frames. */

void dirty_mark(struct bc_pool *pool, struct frame *frame);
/* These two go around any change of a frame that could change which list it belongs on. */
void dirty_unlist(struct bc_pool *pool, struct frame *frame);
void dirty_enlist(struct bc_pool *pool, struct frame *frame);
void dirty_set_condemned(struct bc_pool *pool, struct frame *frame, bool condemned);
void dirty_set_fenced(struct bc_pool *pool, struct frame *frame, bool fenced);
void dirty_end_write(struct bc_pool *pool, struct frame *frame, uint64_t begun, int result);
/* May wait. Returns once a page may be made dirty, or with the error that keeps all so. */
int dirty_throttle(struct bc_pool *pool);
/* May wait. Writes one failed page again, and returns its error if that fails too. */
int dirty_retry_one(struct bc_pool *pool);

static inline uint32_t dirty_count(const struct bc_pool *pool)
{
    return pool->dirty.count + pool->condemned.count + pool->failed.count + pool->fenced.count +
           pool->in_flight.count;
}

/* cleaner.c: the thread that writes pages before anyone has to wait for them. */

int cleaner_start(struct bc_pool *pool); /* these two without the lock */
void cleaner_stop(struct bc_pool *pool);
/* Wakes the cleaner if it has something to do. */
void cleaner_notify(struct bc_pool *pool);
/* For when the pool is likely to go idle: spares it a wake-up for pages that are written already.
 */
void cleaner_cancel_timer(struct bc_pool *pool);
/* Claims the dirty victims. */
void cleaner_add_condemned(struct bc_pool *pool, bool background, struct list *batch);

/* sync.c */

/* May wait. pool_write_out with the lock held. */
int sync_write_range(struct bc_pool *pool, page_id first, uint64_t count);

#endif
