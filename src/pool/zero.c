/*
 * Zeroing a range. It is a barrier: the range's frames are fenced and its misses wait, uses and I/O
 * in flight finish, and only when the image has zeroed it are the frames dropped.
 */
#include "config.h"

#include <errno.h>

#include "pool/internal.h"

/* Calls visit for each frame behind the barrier, by page or by frame, whichever are fewer. */
static void for_each_frame(struct bc_pool *pool,
                           void (*visit)(struct bc_pool *pool, struct frame *frame))
{
    const bool by_page = pool->barrier_count < pool->frames_used;
    const uint64_t count = by_page ? pool->barrier_count : pool->frames_used;

    for (uint64_t i = 0; i < count; i++) {
        struct frame *const frame =
            by_page ? pool_find(pool, pool->barrier_first + i) : &pool->frames[i];

        if (frame != NULL && frame_state(frame) != FRAME_FREE &&
            frame_state(frame) != FRAME_FAILED && pool_behind_barrier(pool, frame->page)) {
            visit(pool, frame);
        }
    }
}

static void fence(struct bc_pool *pool, struct frame *frame)
{
    if (frame->unread) {
        /* Known to the replacer, it is handled like any other if the zeroing fails. */
        evict_forget_unread(pool, frame);
        replacer_record(pool->replacer, pool_frame_id(pool, frame), frame->page, ACCESS_SCAN);
    }
    dirty_set_condemned(pool, frame, false);
    dirty_set_fenced(pool, frame, true);
    evict_park(pool, frame);
}

static void await_quiet(struct bc_pool *pool, struct frame *frame)
{
    /* A frame whose load fails leaves, and loses its fence as it does. */
    while (frame_is_fenced(frame) && (frame_pins(frame) > 0 || frame_is_in_flight(frame) ||
                                      frame_state(frame) == FRAME_LOADING)) {
        wait_for(&pool->progressed, &pool->lock);
    }
}

static void drop(struct bc_pool *pool, struct frame *frame)
{
    const bool dropped = evict_discard(pool, frame);

    INVARIANT(dropped);
}

/* The image may hold zeros in part of the range now, so what the pool holds must go back to it. */
static void keep(struct bc_pool *pool, struct frame *frame)
{
    dirty_set_fenced(pool, frame, false);
    dirty_mark(pool, frame);
    evict_settle(pool, frame);
}

int pool_zero(struct bc_pool *pool, enum io_kind kind, page_id first, uint64_t count)
{
    struct io_future future = {.request = {.kind = kind, .page = first, .pages = count}};

    if (pool->image->read_only) {
        return -EROFS;
    }
    wait_announce();
    pthread_mutex_lock(&pool->lock);
    while (pool->barrier_count != 0) {
        wait_for(&pool->progressed, &pool->lock);
    }
    pool->barrier_first = first;
    pool->barrier_count = count;
    for_each_frame(pool, fence);
    for_each_frame(pool, await_quiet);
    const uint64_t begun = pool_stamp(pool);
    pthread_mutex_unlock(&pool->lock);

    int error = scheduler_run(pool->scheduler, &future);

    pthread_mutex_lock(&pool->lock);
    if (error == 0 && pool->sync_failed > begun) {
        error = pool->sync_error; /* what that sync lost may include these zeros */
    }
    pool->last_change = pool_stamp(pool);
    if (error == 0) {
        pool->last_dropped = pool->last_change;
    }
    for_each_frame(pool, error == 0 ? drop : keep);
    pool->barrier_count = 0;
    cleaner_notify(pool);
    pthread_cond_broadcast(&pool->progressed);
    pthread_mutex_unlock(&pool->lock);
    return error;
}
