/* The scheduler's waiting requests: their order, priority and merging. The user does the locking.
 */
#ifndef SCHED_QUEUE_H
#define SCHED_QUEUE_H

#include "sched/scheduler.h"

#define QUEUE_BUCKETS 4096

/* All zeros is an empty queue. */
struct io_queue {
    struct list ready[2]; /* indexed by io_request.background */
    uint32_t overtakes;   /* foreground requests taken since the last background one */
    /* The first unfinished read or write of each page; later ones hang from it. */
    struct io_request *by_page[QUEUE_BUCKETS];
};

void io_queue_add(struct io_queue *queue, struct io_request *request);

/*
 * Moves the next request and the neighbours that merge with it to run, in page order. Returns the
 * request whose turn it was, or NULL.
 */
const struct io_request *io_queue_take(struct io_queue *queue, bool allow_background,
                                       struct list *run);

/* For a request that was taken: it is done, and the next one of its page may go. */
void io_queue_finish(struct io_queue *queue, const struct io_request *request);

/* For a request that was taken: it goes again, first and unmerged. */
void io_queue_retry(struct io_queue *queue, struct io_request *request);

static inline bool io_queue_has_ready(const struct io_queue *queue)
{
    return queue->ready[0].count + queue->ready[1].count > 0;
}

#endif
