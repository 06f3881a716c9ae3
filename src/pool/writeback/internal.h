/* What the files of write-back share. All of it is under the pool's lock. */
#ifndef POOL_WRITEBACK_INTERNAL_H
#define POOL_WRITEBACK_INTERNAL_H

#include "pool/dirty.h"
#include "pool/transfer.h"
#include "pool/writeback/writeback.h"

/* A zeroing, sync or seek. It lives in the pool, because its caller may give up waiting for it. */
struct image_operation {
    struct io_request request;
    struct bc_pool *pool;
    /* Called once, with the lock, when the request has ended. Returns what the caller is told. */
    int (*conclude)(struct bc_pool *pool, const struct image_operation *operation);
    uint64_t begun; /* a stamp */
    int result;
    bool busy; /* until it is concluded */
    bool ended;
    bool abandoned;
};

struct cleaner {
    pthread_t thread;
    bool has_thread;
    bool idle; /* it waits, and nobody has woken it */
    bool stopping;
    pthread_cond_t due;
    uint64_t alarm; /* when it will wake by itself */
    uint64_t retry_at;
    uint64_t retry_delay;
    uint64_t evictions_at_forecast;
};

/* What a failed sync of the store could lose. All are stamps, or 0. */
struct sync_history {
    uint64_t last_change;  /* the end of the latest write or zeroing */
    uint64_t last_zeroing; /* the end of the latest good zeroing, whose pages are not held */
    uint64_t synced;       /* the start of the latest good sync */
    uint64_t failed;       /* the end of the latest failed sync */
    int error;             /* and its error */
    bool data_lost;
};

struct writeback {
    struct transfer_slab slab;
    uint8_t *staging; /* a page for each transfer */
    /* To fill a long link, more writes are staged in free frames, which are on no other list. */
    struct transfer_slab extra;
    struct list borrowed;  /* those that have no write */
    uint32_t extra_wanted; /* by the link, when a write last ended */
    struct cleaner cleaner;
    struct sync_history history;

    /* These three need no lock. */
    struct log_limit write_errors;
    struct log_limit sync_errors[2]; /* by data_lost, so that the first loss is always logged */
    _Atomic bool error_logged;       /* and no line has yet said that the writes succeeded */

    pthread_cond_t operation_ended;
    struct image_operation syncing;
    struct image_operation zeroing;
    struct image_operation seeking;

    /* The range being zeroed, or everything while the pool shrinks; count is 0 if there is none. */
    page_id barrier_first;
    uint64_t barrier_count;
};

static inline uint32_t write_capacity(const struct bc_pool *pool)
{
    return min_u32(pool->config.frames, pool->writeback->slab.size);
}

static inline uint32_t write_spare(const struct bc_pool *pool)
{
    return write_capacity(pool) - pool->writeback->slab.in_use + pool->writeback->borrowed.count;
}

/* due.c: when the cleaner has work. */

/* Transfers for a whole run, with as many again left over for those who wait. */
bool due_can_claim(const struct bc_pool *pool);
/* Dirty pages over the level at which cleaning starts, which no write is taking care of. */
bool due_to_dirty_ratio(const struct bc_pool *pool, uint32_t margin);
bool due_to_condemned(const struct bc_pool *pool);
bool due_to_forecast(const struct bc_pool *pool);
uint64_t due_expiry(const struct bc_pool *pool, enum dirty_list which);
/* When time alone will make work. */
uint64_t due_time(const struct bc_pool *pool);

/* write.c */

/* Claims a frame for a write. False unless it is dirty, unfenced, unlatched, and one is spare. */
bool write_claim(struct bc_pool *pool, struct frame *frame, bool background, struct list *batch);

/* If few transfers are spare, and the link would take more, evicts pages for them. True if it has.
 */
bool write_borrow(struct bc_pool *pool);

/* operation.c */

/* May wait, for an operation of this kind that is busy. */
int operation_await(struct bc_pool *pool, enum io_kind kind, struct deadline *deadline);
/* May wait. Runs an operation that is not busy. If the wait fails, it is concluded later. */
int operation_run(struct bc_pool *pool, struct image_operation *operation,
                  struct io_request request,
                  int (*conclude)(struct bc_pool *pool, const struct image_operation *operation),
                  struct deadline *deadline);

/* cleaner.c */

int cleaner_start(struct bc_pool *pool); /* without the lock */

#endif
