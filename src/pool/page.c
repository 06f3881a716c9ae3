/* The library's calls on single pages, by id. <blkcache/blkcache.h> says what they promise. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "pool/close.h"
#include "pool/dirty.h"
#include "pool/evict.h"
#include "pool/fetch.h"
#include "pool/table.h"
#include "pool/writeback/writeback.h"

int bc_pool_fetch(struct bc_pool *pool, uint64_t page, uint8_t **data)
{
    struct frame *frame = NULL;
    const int result = fetch_pages(pool, &FETCH_ONE(page), &frame);

    *data = result < 0 ? NULL : pool_frame_data(pool, frame);
    return result < 0 ? result : 0;
}

/* Sees to it that a frame is free, so that a pool full of pins does not grow the image. */
static int free_a_frame(struct bc_pool *pool)
{
    struct deadline deadline = {0};
    struct frame *frame = NULL;
    int error = 0;

    pthread_mutex_lock(&pool->lock);
    while (error == 0 && (frame = reclaim_take(pool, INVALID_PAGE, false)) == NULL) {
        error = reclaim_wait(pool, WAIT_FOR_RETRIES, &deadline);
    }
    if (frame != NULL) {
        table_put_free(pool, frame);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

int bc_pool_new(struct bc_pool *pool, uint64_t *page, uint8_t **data)
{
    struct frame *frame = NULL;
    int error = pool->store->read_only ? -EROFS : free_a_frame(pool);

    *data = NULL;
    if (error == 0) {
        error = store_allocate_page(pool->store, page);
    }
    if (error != 0) {
        return error;
    }
    error = fetch_for_writing(pool, FETCH_ONE(*page), true, &frame);
    if (error != 0) {
        store_free_page(pool->store, *page);
        return error;
    }
    *data = memset(pool_frame_data(pool, frame), 0, PAGE_BYTES);
    latch_release_exclusive(&frame->latch);
    return 0;
}

/* The page's frame if it holds valid data. */
static struct frame *find_cached(const struct bc_pool *pool, page_id page)
{
    struct frame *const frame = table_find(pool, page);

    return frame != NULL && frame_state(frame) >= FRAME_CLEAN && frame->page == page ? frame : NULL;
}

int bc_pool_unpin(struct bc_pool *pool, uint64_t page, bool dirty)
{
    struct frame *frame = dirty ? NULL : find_cached(pool, page);
    int error = 0;

    if (frame != NULL && frame_pins(frame) > 0 && frame->page == page) {
        unpin_frame(pool, frame);
        return 0;
    }
    pthread_mutex_lock(&pool->lock);
    if ((frame = find_cached(pool, page)) == NULL) {
        error = -ENOENT;
    } else if (frame_pins(frame) == 0) {
        error = -EINVAL;
    } else {
        if (dirty && pool->store->read_only) {
            error = -EROFS;
        } else if (dirty) {
            writeback_mark_dirty(pool, frame);
        }
        evict_unpin(pool, frame);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

int bc_pool_flush(struct bc_pool *pool, uint64_t page)
{
    int error = -EROFS;

    pthread_mutex_lock(&pool->lock);
    struct frame *const frame = find_cached(pool, page);
    if (frame == NULL) {
        error = -ENOENT;
    } else if (!pool->store->read_only) {
        writeback_mark_dirty(pool, frame);
        error = writeback_range(pool, page, 1, NEW_DEADLINE);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

int bc_pool_flush_all(struct bc_pool *pool)
{
    return pool_write_out(pool, 0, ALL_PAGES, NEW_DEADLINE);
}

int bc_pool_sync(struct bc_pool *pool)
{
    return pool_sync(pool, 0, ALL_PAGES, NEW_DEADLINE);
}

static int delete_cached(struct bc_pool *pool, struct frame *frame)
{
    dirty_unlist(pool, frame);
    const bool fenced = frame_state(frame) != FRAME_LOADING && frame_try_fence(frame);
    dirty_enlist(pool, frame);
    if (!fenced) {
        return -EBUSY;
    }
    const int error = store_free_page(pool->store, frame->page);
    if (error == 0) {
        evict_discard(pool, frame);
    } else {
        dirty_set_fenced(pool, frame, false);
    }
    return error;
}

int bc_pool_delete(struct bc_pool *pool, uint64_t page)
{
    struct frame *frame = NULL;

    if (pool->store->read_only) {
        return -EROFS;
    }
    pthread_mutex_lock(&pool->lock);
    while ((frame = table_find(pool, page)) != NULL && frame_is_in_flight(frame) &&
           frame_pins(frame) == 0) {
        wait_for(&pool->progressed, &pool->lock);
    }
    const int error = frame == NULL               ? store_free_page(pool->store, page)
                      : frame_is_in_flight(frame) ? -EBUSY
                                                  : delete_cached(pool, frame);
    pthread_mutex_unlock(&pool->lock);
    return error;
}
