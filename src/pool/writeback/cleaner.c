/*
 * The cleaner writes pages before anyone has to wait for them: dirty victims, the victims to come,
 * the oldest pages when too many are dirty or they have expired, and failed pages, with back-off.
 * With each page go its dirty neighbours, which cost no request of their own. With nothing dirty it
 * sleeps without a timer.
 */
#include "config.h"

#include "pool/internal.h"

#define FIRST_RETRY_DELAY (10 * MILLISECOND)
#define LAST_RETRY_DELAY (1 * SECOND)
/* How soon it looks again at pages that were due but latched. */
#define LATCHED_DELAY MILLISECOND

static bool claim_neighbour(struct bc_pool *pool, page_id page, bool background, struct list *batch)
{
    struct frame *const frame = pool_find(pool, page);

    return frame != NULL && transfer_add_write(pool, frame, background, batch);
}

/* Claims a frame and the run of dirty pages around it. */
static bool claim_run(struct bc_pool *pool, struct frame *frame, bool background,
                      struct list *batch)
{
    const uint32_t end = batch->count + pool->limits.cluster;
    const page_id page = frame->page;

    if (!transfer_add_write(pool, frame, background, batch)) {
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

void cleaner_add_condemned(struct bc_pool *pool, bool background, struct list *batch)
{
    while (pool->condemned.first != NULL && transfer_slab_spare(&pool->writes) > 0) {
        struct frame *const frame = frame_of(pool->condemned.first);

        if (!claim_run(pool, frame, background, batch)) {
            dirty_set_condemned(pool, frame, false); /* it is latched, so in use again */
            evict_settle(pool, frame);
        }
    }
}

/* Transfers for a whole run, with as many again left over for those who wait. */
static bool can_claim(const struct bc_pool *pool)
{
    return transfer_slab_spare(&pool->writes) >=
           min_u32(2 * (uint64_t)pool->limits.cluster, pool->writes.capacity);
}

/* A round's work is kept small, because it holds the lock and then the pages' latches. */
static bool has_room(const struct bc_pool *pool, const struct list *batch)
{
    return batch->count < pool->limits.cluster && can_claim(pool);
}

/* Dirty pages over the level at which cleaning starts, which no write is taking care of. */
static bool is_too_dirty(const struct bc_pool *pool, uint32_t margin)
{
    const uint32_t waiting = pool->dirty.count + pool->condemned.count;

    return waiting > 0 && waiting + pool->failed.count + margin > pool->limits.background;
}

static bool has_enough_condemned(const struct bc_pool *pool)
{
    return pool->config.cleaning && pool->condemned.count > 0 &&
           pool->condemned.count >= pool->limits.cluster / 2;
}

static bool is_forecast_due(const struct bc_pool *pool)
{
    return pool->config.cleaning && pool->dirty.count > 0 &&
           pool->evictions_since_forecast > pool->limits.forecast / 2;
}

static uint64_t expiry_of(const struct bc_pool *pool, const struct list *list)
{
    return pool->config.dirty_expire != 0 && list->first != NULL
               ? frame_of(list->first)->since + pool->config.dirty_expire
               : NEVER;
}

/* When time alone will make work. */
static uint64_t next_deadline(const struct bc_pool *pool)
{
    return min_u64(min_u64(expiry_of(pool, &pool->dirty), expiry_of(pool, &pool->condemned)),
                   pool->failed.count > 0 ? pool->retry_at : NEVER);
}

void cleaner_notify(struct bc_pool *pool)
{
    if (pool->cleaner_idle && can_claim(pool) &&
        (is_too_dirty(pool, 0) || has_enough_condemned(pool) || is_forecast_due(pool) ||
         next_deadline(pool) < pool->cleaner_deadline)) {
        pool->cleaner_idle = false;
        pthread_cond_signal(&pool->cleaning_due);
    }
}

void cleaner_cancel_timer(struct bc_pool *pool)
{
    if (pool->cleaner_deadline != NEVER && dirty_count(pool) == 0) {
        pthread_cond_signal(&pool->cleaning_due);
    }
}

static void claim_next_victims(struct bc_pool *pool, struct list *batch)
{
    frame_id victims[MAX_FORECAST];

    access_drain(pool);
    const uint32_t count = replacer_next_victims(pool->replacer, victims, pool->limits.forecast);
    for (uint32_t i = 0; i < count; i++) {
        struct frame *const frame = &pool->frames[victims[i]];

        if (!has_room(pool, batch)) {
            return;
        }
        if (frame->error == 0) {
            claim_run(pool, frame, true, batch);
        }
    }
    pool->evictions_since_forecast = 0;
}

static void claim_oldest(struct bc_pool *pool, uint64_t now, struct list *batch)
{
    /* Going a little below the level spares a wake-up for each further page. */
    const uint32_t margin = is_too_dirty(pool, 0) ? pool->limits.cluster / 2 : 0;

    for (uint32_t turns = pool->dirty.count;
         turns > 0 && pool->dirty.first != NULL && has_room(pool, batch) &&
         (is_too_dirty(pool, margin) || expiry_of(pool, &pool->dirty) <= now);
         turns--) {
        struct frame *const frame = frame_of(pool->dirty.first);

        if (!claim_run(pool, frame, true, batch)) {
            list_append(&pool->dirty, list_pop(&pool->dirty));
        }
    }
}

/* Tries a few failed pages. As soon as one succeeds, the next few follow without a delay. */
static void claim_failed(struct bc_pool *pool, uint64_t now, struct list *batch)
{
    for (uint32_t turns = pool->failed.count;
         turns > 0 && pool->failed.first != NULL && has_room(pool, batch); turns--) {
        if (!claim_run(pool, frame_of(pool->failed.first), true, batch)) {
            list_append(&pool->failed, list_pop(&pool->failed));
        }
    }
    pool->retry_delay =
        min_u64(max_u64(2 * pool->retry_delay, FIRST_RETRY_DELAY), LAST_RETRY_DELAY);
    pool->retry_at = now + pool->retry_delay;
}

static void claim_due(struct bc_pool *pool, uint64_t now, struct list *batch)
{
    if (has_enough_condemned(pool) || is_too_dirty(pool, 0) ||
        expiry_of(pool, &pool->condemned) <= now) {
        cleaner_add_condemned(pool, true, batch);
    }
    if (pool->failed.count > 0 && pool->retry_at <= now && has_room(pool, batch)) {
        claim_failed(pool, now, batch);
    }
    if (is_forecast_due(pool)) {
        claim_next_victims(pool, batch);
    }
    claim_oldest(pool, now, batch);
}

static void *clean(void *argument)
{
    struct bc_pool *const pool = argument;

    pthread_mutex_lock(&pool->lock);
    while (!pool->stopping) {
        const uint64_t now = monotonic_now();
        struct list batch = {0};

        if (pool->late_alarm <= now && late_expire(pool, now)) {
            continue;
        }
        pool->cleaner_deadline = NEVER; /* without transfers, it waits for a write to end */
        if (can_claim(pool)) {
            claim_due(pool, now, &batch);
            if (transfer_issue(pool, &batch)) {
                continue;
            }
            pool->cleaner_deadline = is_too_dirty(pool, 0) ? now : next_deadline(pool);
        }
        pool->cleaner_idle = true;
        wait_until(&pool->cleaning_due, &pool->lock,
                   max_u64(min_u64(pool->cleaner_deadline, pool->late_alarm), now + LATCHED_DELAY));
        pool->cleaner_idle = false;
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

int cleaner_start(struct bc_pool *pool)
{
    const int error = thread_start(&pool->cleaner, "bc-cleaner", clean, pool);

    pool->has_cleaner = error == 0;
    return error;
}

void cleaner_stop(struct bc_pool *pool)
{
    if (pool->has_cleaner) {
        pthread_mutex_lock(&pool->lock);
        pool->stopping = true;
        pthread_cond_signal(&pool->cleaning_due);
        pthread_mutex_unlock(&pool->lock);
        pthread_join(pool->cleaner, NULL);
    }
}
