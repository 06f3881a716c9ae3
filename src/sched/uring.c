/* The io_uring engine. It takes reads and writes of whole pages, and declines the rare rest. */
#include "config.h"

#include <errno.h>
#include <liburing.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>

#include "base/monotonic.h"
#include "sched/engine.h"

struct uring {
    struct engine base;
    struct io_uring ring;
    bool watching_doorbell;
    bool workers_raised;
};

static struct uring *uring_of(struct engine *engine)
{
    return CONTAINER_OF(engine, struct uring, base);
}

static int create(struct engine_host *host, struct engine **engine)
{
    struct uring *const uring = calloc(1, sizeof *uring);

    if (uring == NULL) {
        return -ENOMEM;
    }
    /* One entry more for the doorbell, so that the submission queue is never full. */
    const int error = io_uring_queue_init(host->depth + 1, &uring->ring, 0);
    if (error != 0) {
        free(uring);
        return error;
    }
    uring->base = (struct engine){&engine_uring, host};
    *engine = &uring->base;
    return 0;
}

static void destroy(struct engine *engine)
{
    io_uring_queue_exit(&uring_of(engine)->ring);
    free(uring_of(engine));
}

static void start(struct engine *engine, struct operation *operation)
{
    const struct image *const image = engine->host->image;
    const struct io_request *const first = operation_first(operation);

    if ((first->kind != IO_READ && first->kind != IO_WRITE) ||
        first->page + operation->requests.count > image->bytes / PAGE_BYTES) {
        engine->host->decline(engine->host, operation);
        return;
    }
    struct io_uring_sqe *const entry = io_uring_get_sqe(&uring_of(engine)->ring);
    (first->kind == IO_READ ? io_uring_prep_readv : io_uring_prep_writev)(
        entry, image->descriptor, operation->vector, operation->vector_count,
        first->page * PAGE_BYTES);
    io_uring_sqe_set_data(entry, operation);
}

static void complete(struct engine_host *host, struct operation *operation, int result)
{
    const uint32_t pages = operation->requests.count;

    if (result == (int)(pages * PAGE_BYTES)) {
        result = 0;
    } else if (result >= 0 || result == -EAGAIN || result == -EINTR || result == -ECANCELED ||
               result == -EOPNOTSUPP) {
        host->decline(host, operation);
        return;
    }
    host->finish(host, operation,
                 image_count(host->image, operation_first(operation)->kind, pages, result));
}

static void submit_and_reap(struct engine *engine)
{
    struct uring *const uring = uring_of(engine);
    struct io_uring_cqe *completion = NULL;

    if (!uring->watching_doorbell) {
        struct io_uring_sqe *const entry = io_uring_get_sqe(&uring->ring);

        io_uring_prep_poll_add(entry, engine->host->doorbell, POLLIN);
        io_uring_sqe_set_data(entry, NULL);
        uring->watching_doorbell = true;
    }
    const int submitted = io_uring_submit_and_wait(&uring->ring, 1);
    if (submitted < 0 && submitted != -EINTR) {
        /* The kernel is short of memory. The entries stay queued for the next call. */
        monotonic_sleep(MILLISECOND);
    }
    if (!uring->workers_raised) {
        /*
         * For an image that can only block, the kernel uses workers of this thread, by default four
         * for each processor.
         */
        io_uring_register_iowq_max_workers(&uring->ring, (unsigned[]){engine->host->depth, 0});
        uring->workers_raised = true;
    }
    while (io_uring_peek_cqe(&uring->ring, &completion) == 0) {
        struct operation *const operation = io_uring_cqe_get_data(completion);
        const int result = completion->res;
        eventfd_t rings = 0;

        io_uring_cqe_seen(&uring->ring, completion);
        if (operation != NULL) {
            complete(engine->host, operation, result);
            continue;
        }
        if (result > 0) {
            eventfd_read(engine->host->doorbell, &rings);
        }
        uring->watching_doorbell = false;
    }
}

const struct engine_ops engine_uring = {
    .name = "uring",
    .create = create,
    .destroy = destroy,
    .start = start,
    .wait = submit_and_reap,
};
