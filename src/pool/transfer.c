/*
 * Page I/O. A read goes straight into its frame. A write goes from a copy, so that the image sees
 * stable bytes and yet no writer ever waits for the image.
 */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/copy.h"
#include "base/region.h"
#include "pool/internal.h"

int transfer_slab_init(struct transfer_slab *slab, uint32_t size, bool staged)
{
    slab->size = size;
    slab->transfers = region_create(size, sizeof *slab->transfers);
    slab->staging = staged ? region_create_huge(size, PAGE_BYTES) : NULL;
    return slab->transfers == NULL || (staged && slab->staging == NULL) ? -ENOMEM : 0;
}

void transfer_slab_destroy(struct transfer_slab *slab)
{
    region_destroy(slab->transfers, slab->size, sizeof *slab->transfers);
    region_destroy(slab->staging, slab->size, PAGE_BYTES);
}

static struct transfer *transfer_of(const struct link *link)
{
    return CONTAINER_OF(link, struct transfer, request.link);
}

static struct transfer *take(struct bc_pool *pool, struct transfer_slab *slab, struct frame *frame,
                             struct list *batch)
{
    const struct link *const spare = list_pop(&slab->spare);
    struct transfer *const transfer =
        spare != NULL ? transfer_of(spare) : &slab->transfers[slab->in_use];

    INVARIANT(slab->in_use < slab->capacity);
    slab->in_use++;
    transfer->pool = pool;
    transfer->frame = frame;
    transfer->request.page = frame->page;
    list_append(batch, &transfer->request.link);
    return transfer;
}

/* From the last, so that the next batch gets neighbouring staging pages in the same order. */
static void give_back(struct transfer_slab *slab, struct list *requests)
{
    while (requests->last != NULL) {
        struct link *const link = requests->last;

        list_remove(requests, link);
        list_prepend(&slab->spare, link);
        slab->in_use--;
    }
}

static void end_load(struct bc_pool *pool, struct frame *frame, int result)
{
    if (result != 0) {
        frame->error = EIO; /* the cause is logged; a reader could mistake it for one of ours */
        evict_failed_load(pool, frame);
    } else {
        frame_set_state(frame, FRAME_CLEAN);
        if (frame->unread) {
            list_append(&pool->unread, &frame->link);
        }
        evict_settle(pool, frame);
    }
}

static void loads_done(struct list *requests, int result)
{
    struct bc_pool *const pool = transfer_of(requests->first)->pool;
    struct list ready = {0};
    uint64_t events = 0;

    _Static_assert(LOAD_EVENTS <= 64, "events has a bit for each");
    if (result != 0 && result != -ECANCELED) {
        log_limited(&pool->config.logger, &pool->read_errors, BC_LOG_ERROR,
                    "cannot read the image at offset %" PRIu64 ": %s",
                    io_request_of(requests->first)->page * PAGE_BYTES, strerror(-result));
    }
    pthread_mutex_lock(&pool->lock);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        struct frame *const frame = transfer_of(link)->frame;

        events |= UINT64_C(1) << pool_frame_id(pool, frame) % LOAD_EVENTS;
        end_load(pool, frame, result);
    }
    give_back(&pool->loads, requests);
    late_collect(pool, &ready);
    pthread_mutex_unlock(&pool->lock);

    /* After the unlock, so that the waiters do not wake only to wait for it. */
    for (; events != 0; events &= events - 1) {
        pthread_cond_broadcast(&pool->loaded[__builtin_ctzll(events)]);
    }
    pthread_cond_broadcast(&pool->progressed);
    late_finish(pool, &ready);
}

static void writes_done(struct list *requests, int result)
{
    struct bc_pool *const pool = transfer_of(requests->first)->pool;
    const page_id first = io_request_of(requests->first)->page;

    pthread_mutex_lock(&pool->lock);
    const bool was_failing = pool->failed_count > 0;
    access_drain(pool);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        dirty_end_write(pool, transfer_of(link)->frame, transfer_of(link)->begun, result);
    }
    const bool is_failing = pool->failed_count > 0;
    give_back(&pool->writes, requests);
    cleaner_notify(pool);
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_broadcast(&pool->progressed);

    if (result != 0 && result != -ECANCELED && !(was_failing && pool->write_error_logged)) {
        pool->write_error_logged = log_limited(
            &pool->config.logger, &pool->write_errors, BC_LOG_ERROR,
            "cannot write the image at offset %" PRIu64 ": %s; keeping the data and trying again",
            first * PAGE_BYTES, strerror(-result));
    } else if (was_failing && !is_failing && atomic_exchange(&pool->write_error_logged, false)) {
        log_message(&pool->config.logger, BC_LOG_INFO, "all failed writes have now succeeded");
    }
}

void transfer_add_load(struct bc_pool *pool, struct frame *frame, bool background,
                       struct list *batch)
{
    struct io_request *const request = &take(pool, &pool->loads, frame, batch)->request;

    frame_set_state(frame, FRAME_LOADING);
    request->kind = IO_READ;
    request->background = background;
    request->data = pool_frame_data(pool, frame);
    request->done = loads_done;
}

bool transfer_add_write(struct bc_pool *pool, struct frame *frame, bool background,
                        struct list *batch)
{
    if (frame_state(frame) != FRAME_DIRTY || frame_is_fenced(frame) ||
        transfer_slab_spare(&pool->writes) == 0) {
        return false;
    }
    /* A thread may flush the page that it holds a write guard on. */
    const bool own = frame->writer == thread_number();
    if (!own && !latch_try_shared(&frame->latch)) {
        return false;
    }
    struct transfer *const transfer = take(pool, &pool->writes, frame, batch);
    transfer->begun = pool_stamp(pool);
    transfer->latched = !own;
    transfer->request.kind = IO_WRITE;
    transfer->request.background = background;
    transfer->request.data =
        pool->writes.staging + (size_t)(transfer - pool->writes.transfers) * PAGE_BYTES;
    transfer->request.done = writes_done;
    dirty_unlist(pool, frame);
    frame_set_state(frame, FRAME_WRITING);
    if (own) {
        frame_set_state(frame, FRAME_REDIRTIED); /* it is dirty for as long as the guard is held */
    }
    dirty_enlist(pool, frame);
    return true;
}

void transfer_submit(struct bc_pool *pool, struct list *batch)
{
    for (const struct link *link = batch->first; link != NULL; link = link->next) {
        const struct transfer *const transfer = transfer_of(link);

        if (transfer->request.kind == IO_WRITE) {
            if (!pool->image->counts_only) {
                copy_to_page(transfer->request.data, pool_frame_data(pool, transfer->frame),
                             PAGE_BYTES, false);
            }
            if (transfer->latched) {
                latch_release_shared(&transfer->frame->latch);
            }
        }
    }
    scheduler_submit(pool->scheduler, batch);
}

bool transfer_issue(struct bc_pool *pool, struct list *batch)
{
    if (batch->first == NULL) {
        return false;
    }
    pthread_mutex_unlock(&pool->lock);
    transfer_submit(pool, batch);
    pthread_mutex_lock(&pool->lock);
    return true;
}

int transfer_issue_or_wait(struct bc_pool *pool, struct list *batch)
{
    return transfer_issue(pool, batch) ? 0 : patience_wait(pool, &pool->progressed);
}
