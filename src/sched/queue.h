/* The scheduler's waiting requests: their order, priority and merging. The user does the locking.
 */
#ifndef SCHED_QUEUE_H
#define SCHED_QUEUE_H

#include "sched/scheduler.h"

#define QUEUE_BUCKETS 4096

enum lane {
    LANE_FOREGROUND,
    LANE_STREAMING,
    LANE_BACKGROUND,
    LANES
};

static inline enum lane lane_of(const struct io_request *request)
{
    return request->background  ? LANE_BACKGROUND
           : request->streaming ? LANE_STREAMING
                                : LANE_FOREGROUND;
}

/* All zeros is an empty queue. */
struct io_queue {
    struct list ready[LANES];
    uint32_t overtakes[LANES]; /* requests that were taken while the lane could have gone */
    /* The first unfinished read or write of each page; later ones hang from it. */
    struct io_request *by_page[QUEUE_BUCKETS];
};

void io_queue_add(struct io_queue *queue, struct io_request *request);

/*
 * Moves the next request and the neighbours that merge with it to run, in page order: no more than
 * its lane's allowance, which may be 0. Returns the request whose turn it was, or NULL.
 */
const struct io_request *io_queue_take(struct io_queue *queue, const uint32_t allowances[LANES],
                                       struct list *run);

/* Moves a read of the page that is still waiting to the foreground. */
void io_queue_hasten(struct io_queue *queue, page_id page);

/* For a request that was taken: it is done, and the next one of its page may go. */
void io_queue_finish(struct io_queue *queue, const struct io_request *request);

/* For a request that was taken: it goes again, first and unmerged. */
void io_queue_retry(struct io_queue *queue, struct io_request *request);

static inline uint32_t io_queue_ready_count(const struct io_queue *queue)
{
    return queue->ready[0].count + queue->ready[1].count + queue->ready[2].count;
}

#endif
