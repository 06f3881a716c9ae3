#include "config.h"

#include "pool/async.h"

#include <errno.h>

#include "pool/evict.h"
#include "pool/timeout.h"

struct async_reads {
    _Atomic uint32_t count; /* until their done has returned; needs no lock */
    struct list waiting;
    uint64_t alarm; /* when the timer will look whether they have waited too long */
    pthread_cond_t alarm_moved;
    pthread_t timer; /* only for a store that has a timeout */
    bool has_timer;
    bool stopping;
};

static struct async_read *read_of(const struct link *link)
{
    return CONTAINER_OF(link, struct async_read, link);
}

static void take(struct bc_pool *pool, struct async_read *read, int error, struct list *ready)
{
    list_remove(&pool->async->waiting, &read->link);
    list_append(ready, &read->link);
    read->error = error;
    while (error != 0 && read->count > 0) {
        evict_unpin(pool, read->frames[--read->count]);
    }
}

static void take_if_ready(struct bc_pool *pool, struct async_read *read, struct list *ready)
{
    for (; read->loaded < read->count; read->loaded++) {
        const enum frame_state state = frame_state(read->frames[read->loaded]);

        if (state == FRAME_LOADING) {
            return;
        }
        if (state == FRAME_FAILED) {
            take(pool, read, -EIO, ready);
            return;
        }
    }
    take(pool, read, 0, ready);
}

void async_add(struct bc_pool *pool, struct async_read *read, struct list *ready)
{
    struct async_reads *const async = pool->async;

    timeout_start(pool, read->deadline);
    if (async->has_timer && read->deadline->since + pool->store->timeout < async->alarm) {
        async->alarm = read->deadline->since + pool->store->timeout;
        pthread_cond_signal(&async->alarm_moved);
    }
    read->loaded = 0;
    async->count++;
    list_append(&async->waiting, &read->link);
    take_if_ready(pool, read, ready);
}

void async_collect(struct bc_pool *pool, struct list *ready)
{
    for (const struct link *link = pool->async->waiting.first, *next; link != NULL; link = next) {
        next = link->next;
        take_if_ready(pool, read_of(link), ready);
    }
}

void async_finish(struct bc_pool *pool, struct list *ready)
{
    for (const struct link *link; (link = list_pop(ready)) != NULL;) {
        struct async_read *const read = read_of(link);

        read->done(read, read->error);
        pool->async->count--;
    }
}

void pool_await_async_reads(const struct bc_pool *pool)
{
    while (pool->async->count > 0) {
        monotonic_sleep(MILLISECOND);
    }
}

static void collect_expired(struct bc_pool *pool, struct list *ready)
{
    struct async_reads *const async = pool->async;

    async->alarm = NEVER;
    for (const struct link *link = async->waiting.first, *next; link != NULL; link = next) {
        struct async_read *const read = read_of(link);
        uint64_t alarm = NEVER;
        const int error =
            timeout_check(pool, IO_READ, read->frames[read->loaded]->page, read->deadline, &alarm);

        next = link->next;
        async->alarm = min_u64(async->alarm, alarm);
        if (error != 0) {
            take(pool, read, error, ready);
        }
    }
}

static void *run_timer(void *argument)
{
    struct bc_pool *const pool = argument;
    struct async_reads *const async = pool->async;

    pthread_mutex_lock(&pool->lock);
    while (!async->stopping) {
        struct list ready = {0};

        if (monotonic_now() < async->alarm) {
            wait_until(&async->alarm_moved, &pool->lock, async->alarm);
            continue;
        }
        collect_expired(pool, &ready);
        pthread_mutex_unlock(&pool->lock);
        async_finish(pool, &ready);
        pthread_mutex_lock(&pool->lock);
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

int async_create(struct bc_pool *pool)
{
    struct async_reads *const async = pool->async = calloc_lines(sizeof *async);

    if (async == NULL) {
        return -ENOMEM;
    }
    async->alarm = NEVER;
    wait_init(&async->alarm_moved);
    if (pool->store->timeout == 0) {
        return 0;
    }
    const int error = thread_start(&async->timer, "bc-timeout", run_timer, pool);
    async->has_timer = error == 0;
    return error;
}

void async_destroy(struct bc_pool *pool)
{
    struct async_reads *const async = pool->async;

    if (async == NULL) {
        return;
    }
    if (async->has_timer) {
        pthread_mutex_lock(&pool->lock);
        async->stopping = true;
        pthread_cond_signal(&async->alarm_moved);
        pthread_mutex_unlock(&pool->lock);
        pthread_join(async->timer, NULL);
    }
    pthread_cond_destroy(&async->alarm_moved);
    free(async);
}
