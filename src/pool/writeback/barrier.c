/* A barrier: a range's frames are fenced and its misses wait, while uses and I/O in flight end. */
#include "config.h"

#include <errno.h>

#include "pool/internal.h"

/* The frames behind the barrier are found by page or by frame, whichever are fewer. */
struct walk {
    bool by_page;
    uint64_t next;
    uint64_t end;
};

static struct walk begin_walk(const struct bc_pool *pool)
{
    const bool by_page = pool->barrier_count < pool->frames_used;

    return (struct walk){by_page, 0, by_page ? pool->barrier_count : pool->frames_used};
}

static struct frame *next_frame(const struct bc_pool *pool, struct walk *walk)
{
    while (walk->next < walk->end) {
        const uint64_t index = walk->next++;
        struct frame *const frame =
            walk->by_page ? pool_find(pool, pool->barrier_first + index) : &pool->frames[index];

        if (frame != NULL && frame_state(frame) != FRAME_FREE &&
            frame_state(frame) != FRAME_FAILED && pool_behind_barrier(pool, frame->page)) {
            return frame;
        }
    }
    return NULL;
}

static void for_each_frame(struct bc_pool *pool, frame_visitor *visit)
{
    struct walk walk = begin_walk(pool);

    for (struct frame *frame; (frame = next_frame(pool, &walk)) != NULL;) {
        visit(pool, frame);
    }
}

static void fence(struct bc_pool *pool, struct frame *frame)
{
    if (frame->unread) {
        /* Known to the replacer, it is handled like any other if it stays. */
        evict_forget_unread(pool, frame);
        replacer_record(pool->replacer, pool_frame_id(pool, frame), frame->page, ACCESS_SCAN);
    }
    dirty_set_condemned(pool, frame, false);
    dirty_set_fenced(pool, frame, true);
    evict_park(pool, frame);
}

/* A barrier over everything holds up all hits, so it does not sit out a server's timeout. */
static int wait_for_progress(struct bc_pool *pool, uint64_t count)
{
    return count == ALL_PAGES && patience_lags(pool, BARRIER_MAX_LAG)
               ? -ETIMEDOUT
               : patience_wait(pool, &pool->progressed);
}

static int await_quiet(struct bc_pool *pool, const struct frame *frame)
{
    int error = 0;

    /* A frame whose load fails leaves, and loses its fence as it does. */
    while (error == 0 && frame_is_fenced(frame) &&
           (frame_pins(frame) > 0 || frame_is_in_flight(frame) ||
            frame_state(frame) == FRAME_LOADING)) {
        error = wait_for_progress(pool, pool->barrier_count);
    }
    return error;
}

int barrier_raise(struct bc_pool *pool, page_id first, uint64_t count)
{
    int error = 0;

    /* With the image away, a barrier would only keep hits waiting too. */
    while (pool->barrier_count != 0 || image_is_away(pool->image)) {
        if ((error = wait_for_progress(pool, count)) != 0) {
            return error;
        }
    }
    pool->barrier_first = first;
    pool->barrier_count = count;
    for_each_frame(pool, fence);

    struct walk walk = begin_walk(pool);
    for (const struct frame *frame; error == 0 && (frame = next_frame(pool, &walk)) != NULL;) {
        error = await_quiet(pool, frame);
    }
    if (error != 0) {
        barrier_lower(pool, barrier_unfence);
    }
    return error;
}

void barrier_unfence(struct bc_pool *pool, struct frame *frame)
{
    dirty_set_fenced(pool, frame, false);
    evict_settle(pool, frame);
}

void barrier_lower(struct bc_pool *pool, frame_visitor *release)
{
    for_each_frame(pool, release);
    pool->barrier_count = 0;
    cleaner_notify(pool);
    pthread_cond_broadcast(&pool->progressed);
}
