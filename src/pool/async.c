/*
 * Late reads: misses for which no thread waits. Whoever ends the last of a read's loads finishes
 * the read, which spares two switches between threads. The cleaner gives up on their behalf.
 */
#include "config.h"

#include <errno.h>

#include "pool/internal.h"

static struct late_read *read_of(const struct link *link)
{
    return CONTAINER_OF(link, struct late_read, link);
}

/* Takes a read off the pool's list, for late_finish. */
static void take(struct bc_pool *pool, struct late_read *read, int error, struct list *ready)
{
    list_remove(&pool->late, &read->link);
    list_append(ready, &read->link);
    read->error = error;
    while (error != 0 && read->count > 0) {
        evict_unpin(pool, read->frames[--read->count]);
    }
}

static void take_if_ready(struct bc_pool *pool, struct late_read *read, struct list *ready)
{
    for (; read->loaded < read->count; read->loaded++) {
        const struct frame *const frame = read->frames[read->loaded];

        if (frame_state(frame) == FRAME_LOADING) {
            return;
        }
        if (frame_state(frame) == FRAME_FAILED) {
            take(pool, read, -frame->error, ready);
            return;
        }
    }
    take(pool, read, 0, ready);
}

void late_collect(struct bc_pool *pool, struct list *ready)
{
    for (const struct link *link = pool->late.first, *next; link != NULL; link = next) {
        next = link->next;
        take_if_ready(pool, read_of(link), ready);
    }
}

void late_finish(struct bc_pool *pool, struct list *ready)
{
    for (const struct link *link; (link = list_pop(ready)) != NULL;) {
        struct late_read *const read = read_of(link);

        read->done(read, read->error);
        pool->late_count--;
    }
}

bool late_expire(struct bc_pool *pool, uint64_t now)
{
    struct list ready = {0};

    pool->late_alarm = NEVER;
    if (pool->image->patience == 0) {
        return false;
    }
    for (const struct link *link = pool->late.first, *next; link != NULL; link = next) {
        const uint64_t deadline = patience_deadline(pool, read_of(link)->since, now);

        next = link->next;
        if (deadline <= now) {
            take(pool, read_of(link), patience_give_up(pool), &ready);
        } else {
            pool->late_alarm = min_u64(pool->late_alarm, deadline);
        }
    }
    if (ready.count == 0) {
        return false;
    }
    pthread_mutex_unlock(&pool->lock);
    late_finish(pool, &ready);
    pthread_mutex_lock(&pool->lock);
    return true;
}

int pool_read_late(struct bc_pool *pool, page_id first, uint32_t count, enum access_kind first_kind,
                   enum access_kind kind, struct late_read *read)
{
    const struct fetch fetch = {first, count, first_kind, kind, WAIT_FOR_ALL, false};
    struct list batch = {0};
    struct list ready = {0};

    read->since = wait_job_since();
    read->count = read->loaded = 0;
    pthread_mutex_lock(&pool->lock);
    int error = fetch_pin_all(pool, &fetch, read->frames, &read->count, &batch);
    if (error == 0) {
        pool->late_count++;
        list_append(&pool->late, &read->link);
        take_if_ready(pool, read, &ready);
        if (pool->image->patience != 0 && read->since + pool->image->patience < pool->late_alarm) {
            pool->late_alarm = read->since + pool->image->patience;
            pthread_cond_signal(&pool->cleaning_due);
        }
    } else if (read->count > 0) {
        transfer_issue(pool, &batch);
        if ((error = fetch_await_loads(pool, read->frames, read->count)) == 0) {
            pool->late_count++;
            read->error = 0;
            list_append(&ready, &read->link);
        }
    }
    pthread_mutex_unlock(&pool->lock);
    transfer_submit(pool, &batch);
    late_finish(pool, &ready);
    return error;
}

void pool_await_late_reads(const struct bc_pool *pool)
{
    while (pool->late_count > 0) {
        monotonic_sleep(MILLISECOND);
    }
}
