/*
 * The disk scheduler. Callers queue requests, and a worker thread keeps many of them in flight.
 * It merges reads or writes of neighbouring pages, and lets foreground requests overtake background
 * ones without starving them. If a merged request fails, each page is tried by itself, so an error
 * reaches only the pages that have it.
 *
 * Reads and writes of one page keep their order. The other kinds are not ordered against anything:
 * the caller first waits for whatever they must follow.
 */
#ifndef SCHED_SCHEDULER_H
#define SCHED_SCHEDULER_H

#include <semaphore.h>

#include "base/list.h"
#include "base/log.h"
#include "base/util.h"
#include "image/image.h"

#define SCHEDULER_DEFAULT_DEPTH 64
#define SCHEDULER_MAX_DEPTH 1024
#define SCHEDULER_MAX_MERGE 256 /* pages in one image request */

enum io_engine {
    IO_ENGINE_AUTO,
    IO_ENGINE_URING,
    IO_ENGINE_THREADS
};

/* Indexed by enum io_engine; ends with NULL. */
extern const char *const io_engine_names[];

/* The caller owns a request and its data, and leaves both alone until it is done. */
struct io_request {
    enum io_kind kind;
    bool background; /* nobody is waiting for this one in particular */
    page_id page;
    union {
        uint8_t *data;   /* read, write: one aligned page */
        uint64_t pages;  /* zero, discard */
        uint64_t offset; /* seek: the start, and then the result */
    };
    /*
     * Gets the requests that ended together, which all have this function. It runs on any thread,
     * the submitter's too, with no lock of the scheduler held, and must not wait for other I/O.
     */
    void (*done)(struct list *requests, int result);
    struct link link;

    /* The scheduler's own. */
    bool queued;
    bool alone;                   /* not to be merged again */
    struct io_request *same_hash; /* the first request of another page */
    struct io_request *successor; /* the next request of this page */
};

static inline struct io_request *io_request_of(const struct link *link)
{
    return CONTAINER_OF(link, struct io_request, link);
}

struct io_future {
    struct io_request request;
    sem_t ready;
    int result;
};

struct scheduler;

/* The image must outlive the scheduler. */
int scheduler_create(struct image *image, enum io_engine engine, uint32_t depth,
                     const struct logger *logger, struct scheduler **created,
                     struct failure *failure);

/* Finishes all queued requests first; on a remote image, with -ECANCELED. Accepts NULL. */
void scheduler_destroy(struct scheduler *scheduler);

/* "uring", "threads" or "nbd". */
const char *scheduler_engine_name(const struct scheduler *scheduler);

/* Queues all of the requests at once and empties the list. It cannot fail. */
void scheduler_submit(struct scheduler *scheduler, struct list *requests);

/* Queues future->request, and sets its completion. io_future_wait must follow, once. */
void scheduler_start(struct scheduler *scheduler, struct io_future *future);
int io_future_wait(struct io_future *future);

/* Both of these in one. */
int scheduler_run(struct scheduler *scheduler, struct io_future *future);

#endif
