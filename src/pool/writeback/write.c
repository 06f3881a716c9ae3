/* One page's way to the store: it is dirtied, claimed for a write, and clean when that ends. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "pool/access.h"
#include "pool/evict.h"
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

static void writes_done(struct list *requests, int result)
{
    struct bc_pool *const pool = transfer_of(requests->first)->pool;
    struct writeback *const writeback = pool->writeback;
    const page_id first = io_request_of(requests->first)->page;

    pthread_mutex_lock(&pool->lock);
    const bool was_failing = dirty_failed_count(pool) > 0;
    access_drain(pool);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        end_write(pool, transfer_of(link), result);
    }
    const bool is_failing = dirty_failed_count(pool) > 0;
    transfer_give_back(&writeback->slab, requests);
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
    struct transfer *const transfer = transfer_take(
        pool, &writeback->slab, frame,
        (struct io_request){.kind = IO_WRITE, .background = background, .done = writes_done},
        batch);
    transfer->begun = pool_stamp(pool);
    transfer->latched = !own;
    transfer->request.data =
        writeback->staging + (size_t)(transfer - writeback->slab.transfers) * PAGE_BYTES;
    dirty_set_state(pool, frame, FRAME_WRITING);
    if (own) {
        frame_set_state(frame, FRAME_REDIRTIED); /* it is dirty for as long as the guard is held */
    }
    return true;
}
