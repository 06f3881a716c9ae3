#include "config.h"

#include "sched/queue.h"

/* When both kinds wait, a background request goes after this many foreground ones. */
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
    list_append(&queue->ready[request->background], &request->link);
}

static struct link *take(struct io_queue *queue, struct io_request *request)
{
    request->queued = false;
    list_remove(&queue->ready[request->background], &request->link);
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

static struct io_request *mergeable(struct io_queue *queue, const struct io_request *lead,
                                    page_id page, const struct list *run)
{
    struct io_request *const other = run->count < STORE_MAX_RUN ? *find(queue, page) : NULL;

    return other != NULL && other->queued && !other->alone && other->kind == lead->kind &&
                   other->done == lead->done
               ? other
               : NULL;
}

const struct io_request *io_queue_take(struct io_queue *queue, bool allow_background,
                                       struct list *run)
{
    const bool background = allow_background && queue->ready[true].count > 0 &&
                            (queue->ready[false].count == 0 || queue->overtakes >= MAX_OVERTAKES);

    if (queue->ready[background].first == NULL) {
        return NULL;
    }
    struct io_request *const lead = io_request_of(queue->ready[background].first);
    struct io_request *other = NULL;

    queue->overtakes = queue->ready[true].count > 0 && !background ? queue->overtakes + 1 : 0;
    list_append(run, take(queue, lead));
    if (is_transfer(lead) && !lead->alone) {
        for (page_id page = lead->page + 1; (other = mergeable(queue, lead, page, run)); page++) {
            list_append(run, take(queue, other));
        }
        for (page_id page = lead->page - 1; (other = mergeable(queue, lead, page, run)); page--) {
            list_prepend(run, take(queue, other));
        }
    }
    return lead;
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
    list_prepend(&queue->ready[request->background], &request->link);
}
