/* The books of unwritten frames: which list each is on, how a write ends, and the dirty limit. */
#include "config.h"

#include "pool/internal.h"

static struct list *list_for(struct bc_pool *pool, const struct frame *frame)
{
    if (frame_is_in_flight(frame)) {
        return &pool->in_flight;
    }
    if (frame_is_fenced(frame)) {
        return &pool->fenced;
    }
    if (frame->error != 0) {
        return &pool->failed;
    }
    return frame->condemned ? &pool->condemned : &pool->dirty;
}

void dirty_unlist(struct bc_pool *pool, struct frame *frame)
{
    if (frame_is_unwritten(frame)) {
        list_remove(list_for(pool, frame), &frame->link);
    }
}

void dirty_enlist(struct bc_pool *pool, struct frame *frame)
{
    if (!frame_is_unwritten(frame)) {
        return;
    }
    struct list *const list = list_for(pool, frame);
    /* The first frame decides when a list expires. Failed pages take turns instead. */
    if (list != &pool->failed && list->first != NULL &&
        frame->since < frame_of(list->first)->since) {
        list_prepend(list, &frame->link);
    } else {
        list_append(list, &frame->link);
    }
}

void dirty_mark(struct bc_pool *pool, struct frame *frame)
{
    if (frame->unread) {
        access_drain(pool);
    }
    if (frame->unread) {
        access_apply(pool, frame, ACCESS_REPEAT);
    }
    if (frame_state(frame) == FRAME_WRITING) {
        frame_set_state(frame, FRAME_REDIRTIED);
    } else if (frame_state(frame) == FRAME_CLEAN) {
        frame->since = pool_stamp(pool);
        frame_set_state(frame, FRAME_DIRTY);
        dirty_enlist(pool, frame);
        cleaner_notify(pool);
    }
}

void dirty_set_condemned(struct bc_pool *pool, struct frame *frame, bool condemned)
{
    if (frame->condemned != condemned) {
        dirty_unlist(pool, frame);
        frame->condemned = condemned;
        pool->condemned_count += condemned ? 1 : UINT32_MAX;
        dirty_enlist(pool, frame);
        if (!condemned) {
            pthread_cond_broadcast(&pool->progressed);
        }
    }
}

void dirty_set_fenced(struct bc_pool *pool, struct frame *frame, bool fenced)
{
    dirty_unlist(pool, frame);
    if (fenced) {
        atomic_fetch_or(&frame->word, WORD_FENCED);
    } else {
        atomic_fetch_and(&frame->word, ~WORD_FENCED);
    }
    dirty_enlist(pool, frame);
}

void dirty_end_write(struct bc_pool *pool, struct frame *frame, uint64_t begun, int result)
{
    const bool clean = result == 0 && frame_state(frame) == FRAME_WRITING;

    if (result == 0 && frame->error != 0) {
        pool->retry_at = pool->retry_delay = 0; /* the cause may be gone for the others too */
    }
    dirty_unlist(pool, frame);
    pool->failed_count += (uint32_t)((result != 0) - (frame->error != 0));
    frame->error = (uint16_t)-result;
    if (result == 0) {
        frame->since = begun;
        frame->written = pool->last_change = pool_stamp(pool);
    } else {
        frame->written = begun;
    }
    frame_set_state(frame, clean ? FRAME_CLEAN : FRAME_DIRTY);
    dirty_enlist(pool, frame);
    if (!(clean && frame->condemned && evict_frame(pool, frame))) {
        dirty_set_condemned(pool, frame, false);
        evict_settle(pool, frame);
    }
}

int dirty_retry_one(struct bc_pool *pool)
{
    if (pool->failed.first == NULL) {
        /* All are being tried right now, or zeroed. */
        return patience_wait(pool, &pool->progressed);
    }
    return sync_write_range(pool, frame_of(pool->failed.first)->page, 1);
}

int dirty_throttle(struct bc_pool *pool)
{
    int error = 0;

    /* Each write that ends lets as many pages in, so writers take on the image's own pace. */
    while (error == 0 && dirty_count(pool) >= pool->limits.dirty) {
        if (pool->failed_count >= pool->limits.failed) {
            error = dirty_retry_one(pool);
        } else {
            cleaner_notify(pool);
            error = patience_wait(pool, &pool->progressed);
        }
    }
    return error;
}
