/*
 * Growing the store under the pool. Only a last page that is not whole is concerned: its frame has
 * zeros where the image may now have data. It is made clean, and read again behind a barrier.
 */
#include "config.h"

#include <string.h>

#include "pool/load.h"
#include "pool/table.h"
#include "pool/transfer.h"
#include "pool/writeback/writeback.h"

/* Raises the barrier, and sets *clean. If the page is not, it lowers the barrier again. */
static int try_to_fence(struct bc_pool *pool, page_id page, struct deadline *deadline, bool *clean)
{
    pthread_mutex_lock(&pool->lock);
    const int error = barrier_raise(pool, page, 1, deadline);
    const struct frame *const frame = table_find(pool, page);

    *clean = frame == NULL || !frame_is_unwritten(frame);
    if (error == 0 && !*clean) {
        barrier_lower(pool, barrier_unfence);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

/* A sync, so that no later one that fails can need the frame. A late zeroing may still dirty it. */
static int fence_clean(struct bc_pool *pool, page_id page, struct deadline *deadline)
{
    bool clean = false;
    int error = 0;

    while (!clean && error == 0 && (error = pool_sync(pool, page, 1, deadline)) == 0) {
        error = try_to_fence(pool, page, deadline, &clean);
    }
    return error;
}

static void unfence(struct bc_pool *pool, page_id page, bool is_stale)
{
    struct list batch = {0};

    pthread_mutex_lock(&pool->lock);
    struct frame *const frame = table_find(pool, page);
    if (frame != NULL && is_stale) {
        load_again(pool, frame, &batch);
    }
    barrier_lower(pool, barrier_unfence);
    pthread_mutex_unlock(&pool->lock);
    transfer_submit(pool, &batch);
}

int pool_grow(struct bc_pool *pool, uint64_t bytes, struct deadline *deadline,
              struct failure *failure)
{
    const uint64_t old_bytes = store_bytes(pool->store);
    const page_id page = old_bytes / PAGE_BYTES;

    if (old_bytes % PAGE_BYTES == 0) {
        return store_grow(pool->store, bytes, failure);
    }
    int error = fence_clean(pool, page, deadline);
    if (error != 0) {
        return FAIL(failure, error, "cannot write the last page to the image: %s",
                    strerror(-error));
    }
    error = store_grow(pool->store, bytes, failure);
    unfence(pool, page, error == 0);
    return error;
}
