/*
 * The cleaner writes pages before anyone has to wait for them: dirty victims, the victims to come,
 * the oldest pages when too many are dirty or they have expired, and failed pages, with back-off.
 * With each page go its dirty neighbours, which cost no request of their own.
 */
#include "config.h"

#include "pool/access.h"
#include "pool/evict.h"
#include "pool/table.h"
#include "pool/writeback/internal.h"

#define FIRST_RETRY_DELAY (10 * MILLISECOND)
#define LAST_RETRY_DELAY (1 * SECOND)
/* How soon it looks again at pages that were due but latched. */
#define LATCHED_DELAY MILLISECOND

static bool claim_neighbour(struct bc_pool *pool, page_id page, bool background, struct list *batch)
{
    struct frame *const frame = table_find(pool, page);

    return frame != NULL && write_claim(pool, frame, background, batch);
}

/* Claims a frame and the run of dirty pages around it. */
static bool claim_run(struct bc_pool *pool, struct frame *frame, bool background,
                      struct list *batch)
{
    const uint32_t end = batch->count + pool->limits.cluster;
    const page_id page = frame->page;

    if (!write_claim(pool, frame, background, batch)) {
        return false;
    }
    for (page_id next = page + 1;
         batch->count < end && claim_neighbour(pool, next, background, batch);) {
        next++;
    }
    for (page_id next = page - 1;
         batch->count < end && claim_neighbour(pool, next, background, batch);) {
        next--;
    }
    return true;
}

static struct frame *first_of(const struct bc_pool *pool, enum dirty_list which)
{
    const struct link *const first = dirty_list(pool, which)->first;

    return first != NULL ? frame_of(first) : NULL;
}

void writeback_add_condemned(struct bc_pool *pool, bool background, struct list *batch)
{
    for (struct frame *frame; (write_spare(pool) > 0 || write_borrow(pool)) &&
                              (frame = first_of(pool, DIRTY_CONDEMNED)) != NULL;) {
        if (!claim_run(pool, frame, background, batch)) {
            dirty_set_condemned(pool, frame, false); /* it is latched, so in use again */
            evict_settle(pool, frame);
        }
    }
}

/* A round's work is kept small, because it holds the lock and then the pages' latches. */
static bool has_room(const struct bc_pool *pool, const struct list *batch)
{
    return batch->count < pool->limits.cluster && due_can_claim(pool);
}

/* Claims a list's first page, or sends it to the back. False if it can do neither. */
static bool claim_first(struct bc_pool *pool, enum dirty_list which, struct list *batch)
{
    struct frame *const frame = has_room(pool, batch) ? first_of(pool, which) : NULL;

    if (frame != NULL && !claim_run(pool, frame, true, batch)) {
        dirty_rotate(pool, which);
    }
    return frame != NULL;
}

static void claim_next_victims(struct bc_pool *pool, struct list *batch)
{
    frame_id victims[MAX_FORECAST];

    access_drain(pool);
    const uint32_t count =
        replacer_next_victims(evict_policy(pool)->replacer, victims, pool->limits.forecast);
    for (uint32_t i = 0; i < count; i++) {
        struct frame *const frame = &pool->frames[victims[i]];

        if (!has_room(pool, batch)) {
            return;
        }
        if (frame->error == 0) {
            claim_run(pool, frame, true, batch);
        }
    }
    pool->writeback->cleaner.evictions_at_forecast = pool->stats.evictions;
}

static void claim_oldest(struct bc_pool *pool, uint64_t now, struct list *batch)
{
    /* Going a little below the level spares a wake-up for each further page. */
    const uint32_t margin = due_to_dirty_ratio(pool, 0) ? pool->limits.cluster / 2 : 0;
    uint32_t turns = dirty_list(pool, DIRTY_WAITING)->count;

    while (turns > 0 &&
           (due_to_dirty_ratio(pool, margin) || due_expiry(pool, DIRTY_WAITING) <= now) &&
           claim_first(pool, DIRTY_WAITING, batch)) {
        turns--;
    }
}

/* Tries a few failed pages. As soon as one succeeds, the next few follow without a delay. */
static void claim_failed(struct bc_pool *pool, uint64_t now, struct list *batch)
{
    struct cleaner *const cleaner = &pool->writeback->cleaner;
    uint32_t turns = dirty_list(pool, DIRTY_FAILED)->count;

    if (turns == 0 || cleaner->retry_at > now || !has_room(pool, batch)) {
        return;
    }
    while (turns > 0 && claim_first(pool, DIRTY_FAILED, batch)) {
        turns--;
    }
    cleaner->retry_delay =
        min_u64(max_u64(2 * cleaner->retry_delay, FIRST_RETRY_DELAY), LAST_RETRY_DELAY);
    cleaner->retry_at = now + cleaner->retry_delay;
}

static void claim_due(struct bc_pool *pool, uint64_t now, struct list *batch)
{
    if (due_to_condemned(pool) || due_to_dirty_ratio(pool, 0) ||
        due_expiry(pool, DIRTY_CONDEMNED) <= now) {
        writeback_add_condemned(pool, true, batch);
    }
    claim_failed(pool, now, batch);
    if (due_to_forecast(pool)) {
        claim_next_victims(pool, batch);
    }
    claim_oldest(pool, now, batch);
}

static void *clean(void *argument)
{
    struct bc_pool *const pool = argument;
    struct cleaner *const cleaner = &pool->writeback->cleaner;

    pthread_mutex_lock(&pool->lock);
    while (!cleaner->stopping) {
        const uint64_t now = monotonic_now();
        struct list batch = {0};

        write_borrow(pool);
        cleaner->alarm = NEVER; /* without transfers, it waits for a write to end */
        if (due_can_claim(pool)) {
            claim_due(pool, now, &batch);
            if (transfer_issue(pool, &batch)) {
                continue;
            }
            cleaner->alarm = due_to_dirty_ratio(pool, 0) ? now : due_time(pool);
        }
        if (dirty_list(pool, DIRTY_IN_FLIGHT)->count == 0) {
            writeback_return_frames(pool);
        }
        cleaner->idle = true;
        wait_until(&cleaner->due, &pool->lock, max_u64(cleaner->alarm, now + LATCHED_DELAY));
        cleaner->idle = false;
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

int cleaner_start(struct bc_pool *pool)
{
    const int error = thread_start(&pool->writeback->cleaner.thread, "bc-cleaner", clean, pool);

    pool->writeback->cleaner.has_thread = error == 0;
    return error;
}
