/* One page's way to the store: it is dirtied, claimed for a write, and clean when that ends. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "pool/access.h"
#include "pool/evict.h"
#include "pool/table.h"
#include "pool/writeback/internal.h"

void writeback_mark_dirty(struct bc_pool *pool, struct frame *frame)
{
    if (frame->unread) {
        access_drain(pool);
    }
    if (frame->unread) {
        evict_touch(pool, frame, ACCESS_REPEAT);
    }
    if (frame_state(frame) == FRAME_WRITING) {
        frame_set_state(frame, FRAME_REDIRTIED); /* on the same list */
    } else if (frame_state(frame) == FRAME_CLEAN) {
        frame->since = pool_stamp(pool);
        dirty_set_state(pool, frame, FRAME_DIRTY);
        writeback_notify(pool);
    }
}

static void end_write(struct bc_pool *pool, const struct transfer *transfer, int result)
{
    struct writeback *const writeback = pool->writeback;
    struct frame *const frame = transfer->frame;
    const bool clean = result == 0 && frame_state(frame) == FRAME_WRITING;

    if (result == 0 && frame->error != 0) {
        /* The cause may be gone for the others too. */
        writeback->cleaner.retry_at = writeback->cleaner.retry_delay = 0;
    }
    dirty_unlist(pool, frame);
    frame->error = (uint16_t)-result;
    if (result == 0) {
        frame->since = transfer->begun;
        frame->written = writeback->history.last_change = pool_stamp(pool);
    } else {
        frame->written = transfer->begun;
    }
    frame_set_state(frame, clean ? FRAME_CLEAN : FRAME_DIRTY);
    dirty_enlist(pool, frame);
    if (!(clean && frame->condemned && evict_frame(pool, frame))) {
        dirty_set_condemned(pool, frame, false);
        evict_settle(pool, frame);
    }
}

uint32_t writeback_borrowed_frames(const struct bc_pool *pool)
{
    return pool->writeback->borrowed.count + pool->writeback->extra.in_use;
}

void writeback_return_frames(struct bc_pool *pool)
{
    for (const struct link *link; (link = list_pop(&pool->writeback->borrowed)) != NULL;) {
        table_put_free(pool, frame_of(link));
    }
}

bool write_borrow(struct bc_pool *pool)
{
    struct writeback *const writeback = pool->writeback;
    const uint32_t before = writeback->borrowed.count;

    /* With a write in flight, there is one whose end gives them back. */
    while (dirty_list(pool, DIRTY_IN_FLIGHT)->count > 0 &&
           write_spare(pool) < 2 * pool->limits.cluster &&
           writeback_borrowed_frames(pool) < writeback->extra_wanted) {
        struct frame *frame = table_take_free(pool);

        if (frame == NULL && (frame = evict_take(pool, INVALID_PAGE, false, false)) == NULL) {
            break;
        }
        list_append(&writeback->borrowed, &frame->link);
    }
    return writeback->borrowed.count > before;
}

/* A write is held until it is stable, which takes about as long again as sending it. */
static void follow_link(struct bc_pool *pool, const struct store_link *link)
{
    const uint64_t pages = link->delay >= STORE_FAR_DELAY ? 2 * link->window / PAGE_BYTES : 0;
    const uint32_t wanted = min_u32(max_u64(pages, MAX_WRITES) - MAX_WRITES,
                                    min_u32(pool->config.frames / 8, MAX_EXTRA_WRITES));

    if (pool->config.cleaning && pool->config.frames > 2 * MAX_WRITES) {
        pool->writeback->extra_wanted = wanted;
        pool->limits.condemned = min_u32(pool->config.frames / 8, MAX_WRITES + wanted);
    }
}

static void give_back(struct bc_pool *pool, struct list *requests)
{
    struct writeback *const writeback = pool->writeback;
    struct list extra = {0};

    for (struct link *link = requests->first, *next; link != NULL; link = next) {
        next = link->next;
        if (transfer_of(link)->stage != NULL) {
            list_append(&writeback->borrowed, &transfer_of(link)->stage->link);
            list_remove(requests, link);
            list_append(&extra, link);
        }
    }
    transfer_give_back(&writeback->slab, requests);
    transfer_give_back(&writeback->extra, &extra);
    /* While all victims are dirty, the frames that writes have just freed are the only ones. */
    while (dirty_condemned_count(pool) > 0 && table_free_count(pool) > 0 &&
           writeback_borrowed_frames(pool) < writeback->extra_wanted) {
        list_append(&writeback->borrowed, &table_take_free(pool)->link);
    }
    if (writeback->borrowed.count > 0 && dirty_list(pool, DIRTY_IN_FLIGHT)->count == 0) {
        writeback_wake(pool); /* to use them, or give them back */
    }
}

static void writes_done(struct list *requests, int result)
{
    struct bc_pool *const pool = transfer_of(requests->first)->pool;
    struct writeback *const writeback = pool->writeback;
    const page_id first = io_request_of(requests->first)->page;
    const struct store_link measured = store_link(pool->store, IO_WRITE);

    pthread_mutex_lock(&pool->lock);
    const bool was_failing = dirty_failed_count(pool) > 0;
    access_drain(pool);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        end_write(pool, transfer_of(link), result);
    }
    const bool is_failing = dirty_failed_count(pool) > 0;
    give_back(pool, requests);
    follow_link(pool, &measured);
    writeback_notify(pool);
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_broadcast(&pool->progressed);

    if (result != 0 && result != -ECANCELED && !(was_failing && writeback->error_logged)) {
        writeback->error_logged = log_limited(
            &pool->config.logger, &writeback->write_errors, BC_LOG_ERROR,
            "cannot write the image at offset %" PRIu64 ": %s; keeping the data and trying again",
            first * PAGE_BYTES, strerror(-result));
    } else if (was_failing && !is_failing && atomic_exchange(&writeback->error_logged, false)) {
        log_message(&pool->config.logger, BC_LOG_INFO, "all failed writes have now succeeded");
    }
}

bool write_claim(struct bc_pool *pool, struct frame *frame, bool background, struct list *batch)
{
    struct writeback *const writeback = pool->writeback;

    if (frame_state(frame) != FRAME_DIRTY || frame_is_fenced(frame) || write_spare(pool) == 0) {
        return false;
    }
    /* A thread may flush the page that it holds a write guard on. */
    const bool own = frame->writer == thread_number();
    if (!own && !latch_try_shared(&frame->latch)) {
        return false;
    }
    const bool extra = writeback->slab.in_use == write_capacity(pool);
    struct transfer *const transfer = transfer_take(
        pool, extra ? &writeback->extra : &writeback->slab, frame,
        (struct io_request){.kind = IO_WRITE, .background = background, .done = writes_done},
        batch);
    transfer->begun = pool_stamp(pool);
    transfer->latched = !own;
    transfer->stage = extra ? frame_of(list_pop(&writeback->borrowed)) : NULL;
    transfer->request.data =
        extra ? pool_frame_data(pool, transfer->stage)
              : writeback->staging + (size_t)(transfer - writeback->slab.transfers) * PAGE_BYTES;
    dirty_set_state(pool, frame, FRAME_WRITING);
    if (own) {
        frame_set_state(frame, FRAME_REDIRTIED); /* it is dirty for as long as the guard is held */
    }
    return true;
}
