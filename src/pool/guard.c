/* Page guards. A hold's token is its frame's id. */
#include "config.h"

#include "pool/close.h"
#include "pool/fetch.h"
#include "pool/writeback/writeback.h"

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
    if (pool->orphans == 0 && !pool->store->read_only) {
        writeback_mark_dirty(pool, frame);
    }
    pthread_mutex_unlock(&pool->lock);
}

int bc_basic_guard_fetch(struct bc_basic_guard *guard, struct bc_pool *pool, uint64_t page)
{
    struct frame *frame = NULL;

    bc_basic_guard_drop(guard);
    const int result = fetch_pages(pool, &FETCH_ONE(page), &frame);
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
    const int result = fetch_pages(pool, &FETCH_ONE(page), &frame);
    if (result < 0) {
        return result;
    }
    fill_read_guard(guard, pool, frame);
    return 0;
}

int pool_read_batch(struct bc_pool *pool, const struct page_span *span,
                    struct bc_read_guard *guards)
{
    struct frame *frames[POOL_MAX_BATCH];
    struct fetch fetch = {.span = *span, .scope = WAIT_FOR_ALL};

    fetch.span.count = min_u32(span->count, POOL_MAX_BATCH);

    const int result = fetch_pages(pool, &fetch, frames);
    for (int i = 0; i < result; i++) {
        fill_read_guard(&guards[i], pool, frames[i]);
    }
    return result;
}

uint32_t pool_guard_async_read(struct bc_pool *pool, const struct async_read *read,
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
    return fill_write_guard(guard, pool, &FETCH_ONE(page), false);
}

int pool_write_page(struct bc_pool *pool, page_id page, bool whole, enum access_kind kind,
                    struct deadline *deadline, struct bc_write_guard *guard)
{
    const struct fetch fetch = {
        .span = {.first = page, .count = 1, .first_kind = kind, .deadline = deadline},
        .scope = WAIT_FOR_ALL};

    return fill_write_guard(guard, pool, &fetch, whole);
}

void bc_basic_guard_drop(struct bc_basic_guard *guard)
{
    if (guard->data != NULL) {
        if (guard->dirty) {
            mark_dirty(guard->hold.pool, held_frame(&guard->hold));
        }
        unpin_frame(guard->hold.pool, held_frame(&guard->hold));
    }
    *guard = (struct bc_basic_guard){0};
}

void bc_read_guard_drop(struct bc_read_guard *guard)
{
    if (guard->data != NULL) {
        struct frame *const frame = held_frame(&guard->hold);

        latch_release_shared(&frame->latch);
        unpin_frame(guard->hold.pool, frame);
        guard->data = NULL;
    }
}

void bc_write_guard_drop(struct bc_write_guard *guard)
{
    if (guard->data != NULL) {
        struct frame *const frame = held_frame(&guard->hold);

        atomic_store_explicit(&frame->writer, 0, memory_order_relaxed);
        latch_release_exclusive(&frame->latch);
        unpin_frame(guard->hold.pool, frame);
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
