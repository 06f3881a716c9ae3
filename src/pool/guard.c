/*
 * Page guards. A hold's token is its frame's id. A guard may outlive its pool: the frame is then an
 * orphan, and is parked, so that only the slow path of an unpin has to know.
 */
#include "config.h"

#include <errno.h>

#include "base/region.h"
#include "pool/internal.h"

static struct frame *held_frame(const struct bc_hold *hold)
{
    return &hold->pool->frames[hold->token];
}

static uint8_t *hold(struct bc_hold *hold, struct bc_pool *pool, const struct frame *frame)
{
    *hold = (struct bc_hold){pool, pool_frame_id(pool, frame)};
    return pool_frame_data(pool, frame);
}

static void mark_dirty(struct bc_pool *pool, struct frame *frame)
{
    pthread_mutex_lock(&pool->lock);
    if (pool->orphans == 0 && !pool->image->read_only) {
        dirty_mark(pool, frame);
    }
    pthread_mutex_unlock(&pool->lock);
}

static void unpin_parked(struct bc_pool *pool, struct frame *frame)
{
    bool last = false;

    pthread_mutex_lock(&pool->lock);
    if (pool->orphans == 0) {
        evict_unpin(pool, frame);
    } else {
        last = --pool->orphans == 0;
    }
    pthread_mutex_unlock(&pool->lock);
    if (last) {
        pool_free(pool);
    }
}

static inline void unpin(struct bc_pool *pool, struct frame *frame)
{
    if (!frame_try_unpin(frame)) {
        unpin_parked(pool, frame);
    }
}

/* At most. A basic guard leaves no mark but its pin, and so looks like a bc_pool_fetch. */
static uint64_t count_guards(const struct bc_pool *pool, const struct frame *frame)
{
    return pool->has_basic_guards ? frame_pins(frame) : latch_holders(&frame->latch);
}

void pool_adopt_guards(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    for (frame_id id = 0; id < pool->frames_used; id++) {
        struct frame *const frame = &pool->frames[id];

        if (frame->writer != 0) {
            frame->writer = thread_number();
        }
        /* A basic guard's dirty field is out of sight. A write to the image may share the latch. */
        if (!pool->image->read_only &&
            count_guards(pool, frame) >
                (frame_is_in_flight(frame) ? 0 : latch_holders(&frame->latch))) {
            dirty_mark(pool, frame);
        }
    }
    pthread_mutex_unlock(&pool->lock);
}

void guard_make_orphans(struct bc_pool *pool)
{
    frame_id unheld = 0;

    for (frame_id id = 0; id < pool->frames_used; id++) {
        struct frame *const frame = &pool->frames[id];
        const uint64_t guards = count_guards(pool, frame);

        if (guards > 0) {
            frame->word = WORD_PARKED | guards;
            pool->orphans++;
            region_release(pool->arena, unheld * PAGE_BYTES, id * PAGE_BYTES);
            unheld = id + 1;
        }
    }
    if (pool->orphans > 0) {
        region_release(pool->arena, unheld * PAGE_BYTES, pool->frames_used * PAGE_BYTES);
    }
}

int bc_basic_guard_fetch(struct bc_basic_guard *guard, struct bc_pool *pool, uint64_t page)
{
    struct frame *frame = NULL;

    bc_basic_guard_drop(guard);
    const int result = fetch_pages(pool, &(struct fetch){.first = page, .count = 1}, &frame);
    if (result < 0) {
        return result;
    }
    if (!atomic_load_explicit(&pool->has_basic_guards, memory_order_relaxed)) {
        pool->has_basic_guards = true;
    }
    guard->data = hold(&guard->hold, pool, frame);
    return 0;
}

static void fill_read_guard(struct bc_read_guard *guard, struct bc_pool *pool, struct frame *frame)
{
    latch_shared(&frame->latch);
    guard->data = hold(&guard->hold, pool, frame);
}

int bc_read_guard_fetch(struct bc_read_guard *guard, struct bc_pool *pool, uint64_t page)
{
    struct frame *frame = NULL;

    bc_read_guard_drop(guard);
    const int result = fetch_pages(pool, &(struct fetch){.first = page, .count = 1}, &frame);
    if (result < 0) {
        return result;
    }
    fill_read_guard(guard, pool, frame);
    return 0;
}

int pool_read_batch(struct bc_pool *pool, page_id first, uint32_t count,
                    enum access_kind first_kind, enum access_kind kind,
                    struct bc_read_guard *guards)
{
    struct frame *frames[POOL_MAX_BATCH];
    const struct fetch fetch = {
        .first = first,
        .count = min_u32(count, POOL_MAX_BATCH),
        .first_kind = first_kind,
        .kind = kind,
        .patience = WAIT_FOR_ALL,
    };
    const int result = fetch_pages(pool, &fetch, frames);

    for (int i = 0; i < result; i++) {
        fill_read_guard(&guards[i], pool, frames[i]);
    }
    return result;
}

uint32_t pool_guard_late_read(struct bc_pool *pool, const struct late_read *read,
                              struct bc_read_guard *guards)
{
    for (uint32_t i = 0; i < read->count; i++) {
        fill_read_guard(&guards[i], pool, read->frames[i]);
    }
    return read->count;
}

static int fill_write_guard(struct bc_write_guard *guard, struct bc_pool *pool,
                            const struct fetch *fetch, bool whole)
{
    struct frame *frame = NULL;
    const int error = fetch_for_writing(pool, *fetch, whole, &frame);

    if (error == 0) {
        atomic_store_explicit(&frame->writer, thread_number(), memory_order_relaxed);
        guard->data = hold(&guard->hold, pool, frame);
    }
    return error;
}

int bc_write_guard_fetch(struct bc_write_guard *guard, struct bc_pool *pool, uint64_t page)
{
    bc_write_guard_drop(guard);
    return fill_write_guard(guard, pool, &(struct fetch){.first = page, .count = 1}, false);
}

int pool_write_page(struct bc_pool *pool, page_id page, bool whole, enum access_kind kind,
                    struct bc_write_guard *guard)
{
    const struct fetch fetch = {
        .first = page, .count = 1, .first_kind = kind, .patience = WAIT_FOR_ALL};

    return fill_write_guard(guard, pool, &fetch, whole);
}

void bc_basic_guard_drop(struct bc_basic_guard *guard)
{
    if (guard->data != NULL) {
        if (guard->dirty) {
            mark_dirty(guard->hold.pool, held_frame(&guard->hold));
        }
        unpin(guard->hold.pool, held_frame(&guard->hold));
    }
    *guard = (struct bc_basic_guard){0};
}

void bc_read_guard_drop(struct bc_read_guard *guard)
{
    if (guard->data != NULL) {
        struct frame *const frame = held_frame(&guard->hold);

        latch_release_shared(&frame->latch);
        unpin(guard->hold.pool, frame);
        guard->data = NULL;
    }
}

void bc_write_guard_drop(struct bc_write_guard *guard)
{
    if (guard->data != NULL) {
        struct frame *const frame = held_frame(&guard->hold);

        atomic_store_explicit(&frame->writer, 0, memory_order_relaxed);
        latch_release_exclusive(&frame->latch);
        unpin(guard->hold.pool, frame);
        guard->data = NULL;
    }
}

#define DEFINE_MOVE(type)                                                                          \
    void type##_move(struct type *to, struct type *from)                                           \
    {                                                                                              \
        if (to != from) {                                                                          \
            type##_drop(to);                                                                       \
            *to = *from;                                                                           \
            *from = (struct type){0};                                                              \
        }                                                                                          \
    }

DEFINE_MOVE(bc_basic_guard)
DEFINE_MOVE(bc_read_guard)
DEFINE_MOVE(bc_write_guard)
