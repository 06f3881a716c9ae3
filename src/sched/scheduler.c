#include "config.h"

#include "sched/scheduler.h"

#include <errno.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/region.h"
#include "base/wait.h"
#include "sched/engine.h"
#include "sched/queue.h"

const char *const io_engine_names[] = {"auto", "uring", "threads", NULL};

/* Writes that may wait for a flush without taking up any of the depth. Each costs a page. */
#define MAX_ASIDE 256

struct scheduler {
    struct engine_host host;
    struct engine *engine;
    struct engine *fallback; /* for what engine declines; may be engine itself */
    pthread_t worker;
    bool has_worker;
    struct operation *operations; /* host.depth + MAX_ASIDE of them */

    pthread_mutex_t lock; /* guards the rest */
    struct list spare;    /* operations that were used before and are free again */
    uint32_t in_flight;
    uint32_t background_in_flight;
    uint32_t aside;
    bool asleep; /* the worker will not look at the queue until the doorbell rings */
    bool stopping;
    struct io_queue queue;
};

static struct scheduler *scheduler_of(struct engine_host *host)
{
    return CONTAINER_OF(host, struct scheduler, host);
}

static void unlock_and_wake(struct scheduler *scheduler)
{
    const bool has_work =
        io_queue_has_ready(&scheduler->queue) && scheduler->in_flight < scheduler->host.depth;
    const bool ring = scheduler->asleep && (has_work || scheduler->stopping) &&
                      !pthread_equal(pthread_self(), scheduler->worker);

    scheduler->asleep &= !ring;
    pthread_mutex_unlock(&scheduler->lock);
    if (ring) {
        eventfd_write(scheduler->host.doorbell, 1);
    }
}

static void leave_flight(struct scheduler *scheduler, const struct operation *operation)
{
    scheduler->in_flight--;
    scheduler->background_in_flight -= operation->background;
}

static void set_aside(struct engine_host *host, struct operation *operation)
{
    struct scheduler *const scheduler = scheduler_of(host);

    pthread_mutex_lock(&scheduler->lock);
    if (!operation->aside && scheduler->aside < MAX_ASIDE) {
        operation->aside = true;
        scheduler->aside++;
        leave_flight(scheduler, operation);
    }
    pthread_mutex_unlock(&scheduler->lock);
}

static void finish(struct engine_host *host, struct operation *operation, int result)
{
    struct scheduler *const scheduler = scheduler_of(host);
    struct list requests = operation->requests;
    const bool split = result != 0 && result != -ECANCELED && requests.count > 1;

    pthread_mutex_lock(&scheduler->lock);
    for (const struct link *link = requests.last, *previous; link != NULL; link = previous) {
        previous = link->previous;
        if (split) {
            io_queue_retry(&scheduler->queue, io_request_of(link));
        } else {
            io_queue_finish(&scheduler->queue, io_request_of(link));
        }
    }
    if (operation->aside) {
        scheduler->aside--;
    } else {
        leave_flight(scheduler, operation);
    }
    list_prepend(&scheduler->spare, &operation->link);
    unlock_and_wake(scheduler);
    if (!split) {
        io_request_of(requests.first)->done(&requests, result);
    }
}

static void decline(struct engine_host *host, struct operation *operation)
{
    struct engine *const fallback = scheduler_of(host)->fallback;

    fallback->ops->start(fallback, operation);
}

/* The next operation that may start, or NULL. The lock is held. */
static struct operation *next_operation(struct scheduler *scheduler)
{
    const uint32_t depth = scheduler->host.depth;
    /* A quarter of the depth is kept for the foreground, which then rarely has to queue. */
    const bool allow_background = scheduler->background_in_flight < depth - depth / 4;
    struct list run = {0};
    const struct io_request *const lead =
        scheduler->in_flight < depth ? io_queue_take(&scheduler->queue, allow_background, &run)
                                     : NULL;

    if (lead == NULL) {
        return NULL;
    }
    const struct link *const spare = list_pop(&scheduler->spare);
    struct operation *const operation =
        spare != NULL ? CONTAINER_OF(spare, struct operation, link)
                      : &scheduler->operations[scheduler->in_flight + scheduler->aside];
    operation->requests = run;
    operation->background = lead->background;
    operation->aside = false;
    scheduler->in_flight++;
    scheduler->background_in_flight += lead->background;
    return operation;
}

static void gather(struct operation *operation)
{
    const enum io_kind kind = operation_first(operation)->kind;
    const uint8_t *end = NULL;

    operation->vector_count = 0;
    if (kind != IO_READ && kind != IO_WRITE) {
        return;
    }
    for (const struct link *link = operation->requests.first; link != NULL; link = link->next) {
        uint8_t *const data = io_request_of(link)->data;

        if (data != end) {
            operation->vector[operation->vector_count++] = (struct iovec){data, 0};
        }
        operation->vector[operation->vector_count - 1].iov_len += PAGE_BYTES;
        end = data + PAGE_BYTES;
    }
}

static void *work(void *argument)
{
    struct scheduler *const scheduler = argument;
    struct engine *const engine = scheduler->engine;

    pthread_mutex_lock(&scheduler->lock);
    while (!scheduler->stopping || scheduler->in_flight + scheduler->aside > 0 ||
           io_queue_has_ready(&scheduler->queue)) {
        struct operation *const operation = next_operation(scheduler);
        const bool stops = scheduler->stopping && engine->ops->stop != NULL;

        scheduler->asleep = operation == NULL;
        pthread_mutex_unlock(&scheduler->lock);
        if (operation != NULL) {
            gather(operation);
            engine->ops->start(engine, operation);
        } else {
            (stops ? engine->ops->stop : engine->ops->wait)(engine);
        }
        pthread_mutex_lock(&scheduler->lock);
    }
    scheduler->asleep = false;
    pthread_mutex_unlock(&scheduler->lock);
    return NULL;
}

static void perform_at_once(struct image *image, struct list *requests)
{
    for (struct link *link; (link = list_pop(requests)) != NULL;) {
        struct io_request *const request = io_request_of(link);
        struct iovec vector = {request->data, PAGE_BYTES};
        struct list one = {0};

        list_append(&one, link);
        request->done(&one, engine_perform(image, request, &vector, 1));
    }
}

void scheduler_submit(struct scheduler *scheduler, struct list *requests)
{
    if (scheduler->host.image->counts_only) {
        perform_at_once(scheduler->host.image, requests);
        return;
    }
    pthread_mutex_lock(&scheduler->lock);
    for (const struct link *link; (link = list_pop(requests)) != NULL;) {
        io_queue_add(&scheduler->queue, io_request_of(link));
    }
    unlock_and_wake(scheduler);
}

static void fulfil(struct list *requests, int result)
{
    for (const struct link *link; (link = list_pop(requests)) != NULL;) {
        struct io_future *const future = CONTAINER_OF(link, struct io_future, request.link);

        future->result = result;
        sem_post(&future->ready);
    }
}

void scheduler_start(struct scheduler *scheduler, struct io_future *future)
{
    struct list one = {0};

    sem_init(&future->ready, 0, 0);
    future->request.done = fulfil;
    list_append(&one, &future->request.link);
    scheduler_submit(scheduler, &one);
}

int io_future_wait(struct io_future *future)
{
    wait_announce();
    while (sem_wait(&future->ready) != 0) {
        /* A signal handler of the user's ran. */
    }
    sem_destroy(&future->ready);
    return future->result;
}

int scheduler_run(struct scheduler *scheduler, struct io_future *future)
{
    scheduler_start(scheduler, future);
    return io_future_wait(future);
}

static int create_uring(struct scheduler *scheduler, const char **reason)
{
    int error = -EOPNOTSUPP;

    *reason = "this build has no liburing";
#ifdef HAVE_LIBURING
    *reason = "the image is not a file";
    if (scheduler->host.image->descriptor >= 0) {
        error = engine_uring.create(&scheduler->host, &scheduler->engine);
        *reason = strerror(-error);
    }
#else
    (void)scheduler;
#endif
    return error;
}

static int start_up(struct scheduler *scheduler, enum io_engine engine, const struct logger *logger,
                    struct failure *failure)
{
    const bool takes_tasks = scheduler->host.image->ops->start != NULL;
    const struct engine_ops *const fallback = takes_tasks ? &engine_tasks : &engine_threads;
    const char *reason = NULL;
    int error = engine != IO_ENGINE_THREADS && !takes_tasks ? create_uring(scheduler, &reason) : 0;

    if (error != 0 && engine == IO_ENGINE_URING) {
        return FAIL(failure, error, "cannot use io_uring (%s); use io_engine=threads", reason);
    }
    if (error != 0) {
        log_message(logger, BC_LOG_INFO, "not using io_uring (%s); image I/O is on threads",
                    reason);
    }
    scheduler->host.doorbell = eventfd(0, EFD_CLOEXEC);
    error = scheduler->host.doorbell >= 0 ? 0 : -errno;
    if (error == 0) {
        scheduler->operations =
            region_create(scheduler->host.depth + MAX_ASIDE, sizeof(struct operation));
        error = scheduler->operations != NULL
                    ? fallback->create(&scheduler->host, &scheduler->fallback)
                    : -ENOMEM;
    }
    if (error == 0) {
        scheduler->engine = scheduler->engine != NULL ? scheduler->engine : scheduler->fallback;
        error = thread_start(&scheduler->worker, "bc-scheduler", work, scheduler);
    }
    if (error != 0) {
        return FAIL(failure, error, "cannot start the disk scheduler: %s", strerror(-error));
    }
    scheduler->has_worker = true;
    return 0;
}

int scheduler_create(struct image *image, enum io_engine engine, uint32_t depth,
                     const struct logger *logger, struct scheduler **created,
                     struct failure *failure)
{
    struct scheduler *const scheduler = calloc(1, sizeof *scheduler);

    if (scheduler == NULL) {
        return FAIL(failure, -ENOMEM, "cannot start the disk scheduler: %s", strerror(ENOMEM));
    }
    scheduler->host = (struct engine_host){image, depth, -1, finish, decline, set_aside};
    pthread_mutex_init(&scheduler->lock, NULL);

    const int error = image->counts_only ? 0 : start_up(scheduler, engine, logger, failure);
    if (error != 0) {
        scheduler_destroy(scheduler);
        return error;
    }
    *created = scheduler;
    return 0;
}

void scheduler_destroy(struct scheduler *scheduler)
{
    if (scheduler == NULL) {
        return;
    }
    if (scheduler->has_worker) {
        pthread_mutex_lock(&scheduler->lock);
        scheduler->stopping = true;
        unlock_and_wake(scheduler);
        pthread_join(scheduler->worker, NULL);
    }
    if (scheduler->engine != NULL && scheduler->engine != scheduler->fallback) {
        scheduler->engine->ops->destroy(scheduler->engine);
    }
    if (scheduler->fallback != NULL) {
        scheduler->fallback->ops->destroy(scheduler->fallback);
    }
    if (scheduler->host.doorbell >= 0) {
        close(scheduler->host.doorbell);
    }
    region_destroy(scheduler->operations, scheduler->host.depth + MAX_ASIDE,
                   sizeof(struct operation));
    pthread_mutex_destroy(&scheduler->lock);
    free(scheduler);
}

const char *scheduler_engine_name(const struct scheduler *scheduler)
{
    return scheduler->engine->ops->name;
}
