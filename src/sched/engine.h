/* I/O engines: the ways in which the scheduler's worker gets an operation done. */
#ifndef SCHED_ENGINE_H
#define SCHED_ENGINE_H

#include "sched/link.h"
#include "sched/queue.h"

/* One request to the image, for one or more merged io_requests. */
struct operation {
    struct link link; /* the engine's, while it has the operation */
    struct list requests;
    enum lane lane;
    struct link_sample sample;
    bool aside;               /* it no longer counts as in flight */
    struct engine_host *host; /* these two are engine_tasks's */
    struct image_task task;
    uint32_t vector_count;
    struct iovec vector[STORE_MAX_RUN];
};

static inline struct io_request *operation_first(const struct operation *operation)
{
    return io_request_of(operation->requests.first);
}

/* Does an operation on the calling thread, with the blocking calls of an image that has them. */
int engine_perform(struct image *image, struct operation *operation);

/* What the scheduler offers an engine. */
struct engine_host {
    struct image *image;
    uint32_t depth; /* no more operations than this are in flight */
    int doorbell;   /* an eventfd, written when the worker has something to do */
    /* Ends an operation, on any thread. */
    void (*finish)(struct engine_host *host, struct operation *operation, int result);
    /* Passes on an operation that the engine cannot do, or did in part. On the worker only. */
    void (*decline)(struct engine_host *host, struct operation *operation);
    /* Lets another operation start in place of one that only waits to end. On the worker only. */
    void (*set_aside)(struct engine_host *host, struct operation *operation);
};

struct engine {
    const struct engine_ops *ops;
    struct engine_host *host;
};

struct engine_ops {
    const char *name; /* NULL if the image names it */
    int (*create)(struct engine_host *host, struct engine **engine);
    /* Called with nothing in flight, after the worker has ended. */
    void (*destroy)(struct engine *engine);
    /* These two run on the worker. An operation need not start before the next wait. */
    void (*start)(struct engine *engine, struct operation *operation);
    /* Returns at the latest when the doorbell rings, or it has finished an operation. */
    void (*wait)(struct engine *engine);
    /* Optional, on the worker: the scheduler is ending, so nothing may wait for a server. */
    void (*stop)(struct engine *engine);
};

extern const struct engine_ops engine_threads; /* declines nothing */
extern const struct engine_ops engine_uring;
extern const struct engine_ops engine_tasks; /* the only one for its images */

#endif
