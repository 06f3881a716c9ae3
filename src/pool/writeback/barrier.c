/* A barrier: a range's frames are fenced and its misses wait, while uses and I/O in flight end. */
#include "config.h"

#include "pool/evict.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/writeback/internal.h"

bool barrier_covers(const struct bc_pool *pool, page_id page)
{
    return page - pool->writeback->barrier_first < pool->writeback->barrier_count;
}

static struct table_walk begin_walk(const struct bc_pool *pool)
{
    return table_begin_walk(pool, pool->writeback->barrier_first, pool->writeback->barrier_count);
}

static void for_each_frame(struct bc_pool *pool, frame_visitor *visit)
{
    struct table_walk walk = begin_walk(pool);

    for (struct frame *frame; (frame = table_next_frame(pool, &walk)) != NULL;) {
        visit(pool, frame);
    }
}

static void fence(struct bc_pool *pool, struct frame *frame)
{
    evict_adopt_unread(pool, frame); /* so that it is handled like any other, if it stays */
    dirty_set_condemned(pool, frame, false);
    dirty_set_fenced(pool, frame, true);
    evict_park(pool, frame);
}

static int await_quiet(struct bc_pool *pool, const struct frame *frame, struct deadline *deadline)
{
    int error = 0;

    /* A frame whose load fails leaves, and loses its fence as it does. */
    while (error == 0 && frame_is_fenced(frame) &&
           (frame_pins(frame) > 0 || frame_is_in_flight(frame) ||
            frame_state(frame) == FRAME_LOADING)) {
        error = timeout_await(pool, frame_is_in_flight(frame) ? IO_WRITE : IO_READ, deadline);
    }
    return error;
}

int barrier_raise(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline)
{
    int error = 0;

    /* With the store absent, a barrier would only keep hits waiting too. */
    while (pool->writeback->barrier_count != 0 ||
           timeout_availability(pool, IO_ZERO, INVALID_PAGE) == STORE_ABSENT) {
        if ((error = timeout_await(pool, IO_ZERO, deadline)) != 0) {
            return error;
        }
    }
    pool->writeback->barrier_first = first;
    pool->writeback->barrier_count = count;
    for_each_frame(pool, fence);

    struct table_walk walk = begin_walk(pool);
    for (const struct frame *frame;
         error == 0 && (frame = table_next_frame(pool, &walk)) != NULL;) {
        error = await_quiet(pool, frame, deadline);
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
    pool->writeback->barrier_count = 0;
    writeback_notify(pool);
    pthread_cond_broadcast(&pool->progressed);
}
