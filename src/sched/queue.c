#include "config.h"

#include "sched/queue.h"

/* A request of a lower lane goes after this many of higher ones. */
#define MAX_OVERTAKES 7

static bool is_transfer(const struct io_request *request)
{
    return request->kind == IO_READ || request->kind == IO_WRITE;
}

/* The pointer to a page's first request, or the NULL that ends its chain. */
static struct io_request **find(struct io_queue *queue, page_id page)
{
    struct io_request **place = &queue->by_page[mix_u64(page) % QUEUE_BUCKETS];

    while (*place != NULL && (*place)->page != page) {
        place = &(*place)->same_hash;
    }
    return place;
}

static void make_ready(struct io_queue *queue, struct io_request *request)
{
    request->queued = true;
    list_append(&queue->ready[lane_of(request)], &request->link);
}

static struct link *take(struct io_queue *queue, struct io_request *request)
{
    request->queued = false;
    list_remove(&queue->ready[lane_of(request)], &request->link);
    return &request->link;
}

void io_queue_add(struct io_queue *queue, struct io_request *request)
{
    request->queued = request->alone = false;
    request->same_hash = request->successor = NULL;
    if (is_transfer(request)) {
        struct io_request **place = find(queue, request->page);
        const bool first = *place == NULL;

        while (*place != NULL) {
            place = &(*place)->successor;
        }
        *place = request;
        if (!first) {
            return;
        }
    }
    make_ready(queue, request);
}

/* A miss takes no guesses along, for which it would have to wait. */
static struct io_request *mergeable(struct io_queue *queue, const struct io_request *lead,
                                    page_id page, uint32_t room)
{
    struct io_request *const other = room > 0 ? *find(queue, page) : NULL;

    return other != NULL && other->queued && !other->alone && other->kind == lead->kind &&
                   other->done == lead->done && other->streaming == lead->streaming
               ? other
               : NULL;
}

static enum lane next_lane(struct io_queue *queue, const uint32_t allowances[LANES])
{
    enum lane chosen = LANES;

    for (enum lane lane = 0; lane < LANES; lane++) {
        if (allowances[lane] > 0 && queue->ready[lane].count > 0 &&
            (chosen == LANES || queue->overtakes[lane]++ >= MAX_OVERTAKES)) {
            chosen = lane;
        }
    }
    return chosen;
}

const struct io_request *io_queue_take(struct io_queue *queue, const uint32_t allowances[LANES],
                                       struct list *run)
{
    const enum lane lane = next_lane(queue, allowances);

    if (lane == LANES) {
        return NULL;
    }
    struct io_request *const lead = io_request_of(queue->ready[lane].first);
    const uint32_t most = is_transfer(lead) && !lead->alone ? allowances[lane] : 1;
    struct io_request *other = NULL;

    queue->overtakes[lane] = 0;
    list_append(run, take(queue, lead));
    for (page_id page = lead->page + 1; (other = mergeable(queue, lead, page, most - run->count));
         page++) {
        list_append(run, take(queue, other));
    }
    for (page_id page = lead->page - 1; (other = mergeable(queue, lead, page, most - run->count));
         page--) {
        list_prepend(run, take(queue, other));
    }
    return lead;
}

void io_queue_hasten(struct io_queue *queue, page_id page)
{
    struct io_request *const request = *find(queue, page);

    if (request != NULL && request->queued && request->kind == IO_READ &&
        lane_of(request) != LANE_FOREGROUND) {
        take(queue, request);
        request->background = request->streaming = false;
        make_ready(queue, request);
    }
}

void io_queue_finish(struct io_queue *queue, const struct io_request *request)
{
    if (!is_transfer(request)) {
        return;
    }
    struct io_request **const place = find(queue, request->page);
    if (request->successor == NULL) {
        *place = request->same_hash;
    } else {
        request->successor->same_hash = request->same_hash;
        *place = request->successor;
        make_ready(queue, request->successor);
    }
}

void io_queue_retry(struct io_queue *queue, struct io_request *request)
{
    request->queued = request->alone = true;
    list_prepend(&queue->ready[lane_of(request)], &request->link);
}
