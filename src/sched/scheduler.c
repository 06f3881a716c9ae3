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
    struct store store;
    struct engine_host host;
    struct engine *engine;
    struct engine *fallback; /* for what engine declines; may be engine itself */
    pthread_t worker;
    bool has_worker;
    struct operation *operations; /* host.depth + MAX_ASIDE of them */

    pthread_mutex_t lock; /* guards the rest */
    struct list spare;    /* operations that were used before and are free again */
    uint32_t in_flight;
    uint32_t lane_in_flight[LANES];
    struct link_model links[2]; /* for IO_READ and IO_WRITE */
    uint32_t aside;
    bool asleep; /* the worker will not look at the queue until the doorbell rings */
    bool stopping;
    struct io_queue queue;
};

static struct scheduler *scheduler_of(struct engine_host *host)
{
    return CONTAINER_OF(host, struct scheduler, host);
}

static struct scheduler *scheduler_behind(const struct store *store)
{
    return CONTAINER_OF(store, struct scheduler, store);
}

static void unlock_and_wake(struct scheduler *scheduler)
{
    const bool has_work =
        io_queue_ready_count(&scheduler->queue) > 0 && scheduler->in_flight < scheduler->host.depth;
    const bool ring = scheduler->asleep && (has_work || scheduler->stopping) &&
                      !pthread_equal(pthread_self(), scheduler->worker);

    scheduler->asleep &= !ring;
    pthread_mutex_unlock(&scheduler->lock);
    if (ring) {
        eventfd_write(scheduler->host.doorbell, 1);
    }
}

static struct link_model *link_for(struct scheduler *scheduler, enum io_kind kind)
{
    return &scheduler->links[kind == IO_WRITE];
}

static void leave_flight(struct scheduler *scheduler, const struct operation *operation)
{
    scheduler->in_flight--;
    scheduler->lane_in_flight[operation->lane]--;
}

static void leave_link(struct scheduler *scheduler, struct operation *operation, int result)
{
    link_end(link_for(scheduler, operation_first(operation)->kind), &operation->sample, result == 0,
             monotonic_now());
}

static void set_aside(struct engine_host *host, struct operation *operation)
{
    struct scheduler *const scheduler = scheduler_of(host);

    pthread_mutex_lock(&scheduler->lock);
    leave_link(scheduler, operation, 0);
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
    leave_link(scheduler, operation, result);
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

static uint32_t paced_allowance(struct scheduler *scheduler, enum lane lane, uint64_t now)
{
    const struct link *const first = scheduler->queue.ready[lane].first;

    return first != NULL ? link_allowance(link_for(scheduler, io_request_of(first)->kind), now) : 0;
}

/* The next operation that may start, or NULL. The lock is held. */
static struct operation *next_operation(struct scheduler *scheduler)
{
    const uint32_t depth = scheduler->host.depth;
    const uint32_t *const in_flight = scheduler->lane_in_flight;

    if (scheduler->in_flight == depth || io_queue_ready_count(&scheduler->queue) == 0) {
        return NULL;
    }
    const uint64_t now = monotonic_now();
    /* Some of the depth is kept for the lanes above, which then rarely have to queue. */
    const bool has_room =
        in_flight[LANE_STREAMING] + in_flight[LANE_BACKGROUND] < depth - depth / 8;
    const uint32_t allowances[LANES] = {
        STORE_MAX_RUN,
        has_room ? paced_allowance(scheduler, LANE_STREAMING, now) : 0,
        has_room && in_flight[LANE_BACKGROUND] < depth - depth / 4
            ? paced_allowance(scheduler, LANE_BACKGROUND, now)
            : 0,
    };
    struct list run = {0};
    const struct io_request *const lead = io_queue_take(&scheduler->queue, allowances, &run);

    if (lead == NULL) {
        return NULL;
    }
    const struct link *const spare = list_pop(&scheduler->spare);
    struct operation *const operation =
        spare != NULL ? CONTAINER_OF(spare, struct operation, link)
                      : &scheduler->operations[scheduler->in_flight + scheduler->aside];
    operation->requests = run;
    operation->lane = lane_of(lead);
    operation->sample = lead->kind == IO_READ || lead->kind == IO_WRITE
                            ? link_send(link_for(scheduler, lead->kind), run.count * PAGE_BYTES,
                                        operation->lane != LANE_FOREGROUND, now)
                            : (struct link_sample){0};
    operation->aside = false;
    scheduler->in_flight++;
    scheduler->lane_in_flight[operation->lane]++;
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
    bool away = false;

    pthread_mutex_lock(&scheduler->lock);
    while (!scheduler->stopping || scheduler->in_flight + scheduler->aside > 0 ||
           io_queue_ready_count(&scheduler->queue) > 0) {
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
        if (away != image_is_away(scheduler->host.image)) {
            away = !away;
            store_announce_status(&scheduler->store);
        }
        pthread_mutex_lock(&scheduler->lock);
    }
    scheduler->asleep = false;
    pthread_mutex_unlock(&scheduler->lock);
    return NULL;
}

/* True if the list can go as one request that a caller waits for. */
static bool is_one_run(const struct list *requests)
{
    const struct io_request *const first = io_request_of(requests->first);
    page_id next = first->page;

    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        if (io_request_of(link)->page != next++) {
            return false;
        }
    }
    return requests->count <= STORE_MAX_RUN && lane_of(first) == LANE_FOREGROUND;
}

static void submit(struct store *store, struct list *requests)
{
    struct scheduler *const scheduler = scheduler_behind(store);
    struct image *const image = scheduler->host.image;
    struct list needless = {0};
    /* On a near image, two hand-overs between threads would take as long as the I/O. */
    bool here = requests->first != NULL && io_request_of(requests->first)->may_block &&
                image->ops->start == NULL && store->timeout == 0 && is_one_run(requests);

    pthread_mutex_lock(&scheduler->lock);
    here &= io_queue_ready_count(&scheduler->queue) == 0;
    for (struct link *link; (link = list_pop(requests)) != NULL;) {
        if (io_request_of(link)->kind == IO_SYNC && scheduler->host.image->needs_no_sync) {
            list_append(&needless, link);
        } else {
            io_queue_add(&scheduler->queue, io_request_of(link));
        }
    }
    struct operation *const operation = here ? next_operation(scheduler) : NULL;
    unlock_and_wake(scheduler);
    if (operation != NULL) {
        wait_announce();
        gather(operation);
        finish(&scheduler->host, operation, engine_perform(image, operation));
    }
    for (const struct link *link; (link = list_pop(&needless)) != NULL;) {
        io_request_end(io_request_of(link), 0);
    }
}

static struct store_status status(struct store *store, enum io_kind kind, page_id page)
{
    const struct image *const image = scheduler_image(store);

    (void)kind;
    (void)page;
    return (struct store_status){store->timeout != 0, image_is_away(image), image->expected_since};
}

static struct store_link describe_link(struct store *store, enum io_kind kind)
{
    struct scheduler *const scheduler = scheduler_behind(store);

    pthread_mutex_lock(&scheduler->lock);
    struct store_link link = link_describe(link_for(scheduler, kind));
    link.idle = scheduler->in_flight + io_queue_ready_count(&scheduler->queue) == 0;
    pthread_mutex_unlock(&scheduler->lock);
    return link;
}

static void hasten(struct store *store, page_id page)
{
    struct scheduler *const scheduler = scheduler_behind(store);

    pthread_mutex_lock(&scheduler->lock);
    io_queue_hasten(&scheduler->queue, page);
    unlock_and_wake(scheduler);
}

static uint64_t bytes(struct store *store)
{
    return scheduler_image(store)->bytes;
}

static void read_counts(struct store *store, struct store_counts *counts)
{
    const struct image *const image = scheduler_image(store);

    for (size_t kind = 0; kind < IO_KINDS; kind++) {
        counts->requests[kind] = image->counts.requests[kind];
        counts->pages[kind] = image->counts.pages[kind];
    }
    counts->errors = image->counts.errors;
    counts->reconnections = image->reconnections;
}

static int allocate_page(struct store *store, page_id *page)
{
    return image_allocate_page(scheduler_image(store), page);
}

static int free_page(struct store *store, page_id page)
{
    return image_free_page(scheduler_image(store), page);
}

static bool page_is_free(struct store *store, page_id page)
{
    return image_page_is_free(scheduler_image(store), page);
}

static int prepare_growth(struct store *store, uint64_t least, uint64_t *found,
                          struct failure *failure)
{
    return image_prepare_growth(scheduler_image(store), least, found, failure);
}

static int grow(struct store *store, uint64_t size, struct failure *failure)
{
    return image_complete_growth(scheduler_image(store), size, failure);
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

static void destroy(struct store *store)
{
    struct scheduler *const scheduler = scheduler_behind(store);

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

int scheduler_create(struct image *image, enum io_engine engine, uint32_t depth,
                     const struct logger *logger, struct store **created, struct failure *failure)
{
    static const struct store_ops ops = {submit,       status,         describe_link, hasten,
                                         bytes,        read_counts,    allocate_page, free_page,
                                         page_is_free, prepare_growth, grow,          destroy};
    struct scheduler *const scheduler = calloc(1, sizeof *scheduler);

    if (scheduler == NULL) {
        return FAIL(failure, -ENOMEM, "cannot start the disk scheduler: %s", strerror(ENOMEM));
    }
    scheduler->store = (struct store){
        .ops = &ops,
        .timeout = image->timeout,
        .read_only = image->read_only,
        .changes_are_stable = image->changes_are_stable,
    };
    scheduler->host = (struct engine_host){image, depth, -1, finish, decline, set_aside};
    pthread_mutex_init(&scheduler->lock, NULL);

    const int error = start_up(scheduler, engine, logger, failure);
    if (error != 0) {
        destroy(&scheduler->store);
        return error;
    }
    *created = &scheduler->store;
    return 0;
}

const char *scheduler_engine_name(const struct store *store)
{
    const char *const name = scheduler_behind(store)->engine->ops->name;

    return name != NULL ? name : scheduler_image(store)->ops->engine;
}

struct image *scheduler_image(const struct store *store)
{
    return scheduler_behind(store)->host.image;
}
