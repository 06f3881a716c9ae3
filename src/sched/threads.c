/* The engine that works everywhere: threads that make blocking calls, started as they are needed.
 */
#include "config.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>

#include "base/wait.h"
#include "sched/engine.h"

struct threads {
    struct engine base;
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t work_arrived;
    struct list work;
    uint32_t busy;
    uint32_t count;
    bool stopping;
    pthread_t threads[];
};

static struct threads *threads_of(struct engine *engine)
{
    return CONTAINER_OF(engine, struct threads, base);
}

int engine_perform(struct image *image, struct operation *operation)
{
    struct io_request *const first = operation_first(operation);

    switch (first->kind) {
    case IO_READ:
    case IO_WRITE:
        return image_transfer(image, first->kind, first->page, operation->vector,
                              operation->vector_count);
    case IO_ZERO:
    case IO_DISCARD:
        return image_zero(image, first->kind, first->page, first->pages);
    case IO_SYNC:
        return image_sync(image);
    default:
        return image_seek(image, first->kind, &first->offset);
    }
}

static void *serve(void *argument)
{
    struct threads *const threads = argument;
    struct engine_host *const host = threads->base.host;

    pthread_mutex_lock(&threads->lock);
    while (!threads->stopping) {
        const struct link *const link = list_pop(&threads->work);

        if (link == NULL) {
            wait_for(&threads->work_arrived, &threads->lock);
            continue;
        }
        struct operation *const operation = CONTAINER_OF(link, struct operation, link);
        threads->busy++;
        pthread_mutex_unlock(&threads->lock);
        host->finish(host, operation, engine_perform(host->image, operation));
        pthread_mutex_lock(&threads->lock);
        threads->busy--;
    }
    pthread_mutex_unlock(&threads->lock);
    return NULL;
}

/* Only the worker, or the creator before it, changes count. */
static int add_thread(struct threads *threads)
{
    const int error = thread_start(&threads->threads[threads->count], "bc-io", serve, threads);

    threads->count += error == 0;
    return error;
}

static void destroy(struct engine *engine)
{
    struct threads *const threads = threads_of(engine);

    pthread_mutex_lock(&threads->lock);
    threads->stopping = true;
    pthread_cond_broadcast(&threads->work_arrived);
    pthread_mutex_unlock(&threads->lock);
    for (uint32_t i = 0; i < threads->count; i++) {
        pthread_join(threads->threads[i], NULL);
    }
    pthread_cond_destroy(&threads->work_arrived);
    pthread_mutex_destroy(&threads->lock);
    free(threads);
}

static int create(struct engine_host *host, struct engine **engine)
{
    struct threads *const threads = calloc(1, sizeof *threads + host->depth * sizeof(pthread_t));

    if (threads == NULL) {
        return -ENOMEM;
    }
    threads->base = (struct engine){&engine_threads, host};
    pthread_mutex_init(&threads->lock, NULL);
    wait_init(&threads->work_arrived);

    /* With one thread certain, failing to start another only costs speed. */
    const int error = add_thread(threads);
    if (error != 0) {
        destroy(&threads->base);
        return error;
    }
    *engine = &threads->base;
    return 0;
}

static void start(struct engine *engine, struct operation *operation)
{
    struct threads *const threads = threads_of(engine);

    pthread_mutex_lock(&threads->lock);
    list_append(&threads->work, &operation->link);
    const bool short_handed = threads->busy + threads->work.count > threads->count;
    pthread_mutex_unlock(&threads->lock);
    pthread_cond_signal(&threads->work_arrived);
    if (short_handed && threads->count < engine->host->depth) {
        add_thread(threads);
    }
}

static void await_doorbell(struct engine *engine)
{
    eventfd_t rings = 0;

    eventfd_read(engine->host->doorbell, &rings);
}

const struct engine_ops engine_threads = {
    .name = "threads",
    .create = create,
    .destroy = destroy,
    .start = start,
    .wait = await_doorbell,
};
