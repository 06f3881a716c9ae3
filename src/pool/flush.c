/* The calls that send changes to the store. Patches become dirty pages first. */
#include "config.h"

#include <errno.h>

#include "pool/partial.h"
#include "pool/timeout.h"
#include "pool/writeback/writeback.h"

static int write_out(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline)
{
    const int patch_error = partial_complete(pool, first, count, deadline);
    const int error = writeback_range(pool, first, count, deadline);

    return error != 0 ? error : patch_error;
}

int pool_write_out(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline)
{
    pthread_mutex_lock(&pool->lock);
    const int error = write_out(pool, first, count, deadline);
    pthread_mutex_unlock(&pool->lock);
    return error;
}

int pool_sync(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline)
{
    pthread_mutex_lock(&pool->lock);
    const int patch_error = partial_complete(pool, first, count, deadline);
    pthread_mutex_unlock(&pool->lock);

    const int error = writeback_sync(pool, first, count, deadline);
    return error != 0 ? error : patch_error;
}

int pool_seek(struct bc_pool *pool, enum io_kind kind, uint64_t *offset, struct deadline *deadline)
{
    const page_id page = *offset / PAGE_BYTES;

    pthread_mutex_lock(&pool->lock);
    const bool current = timeout_availability(pool, kind, INVALID_PAGE) != STORE_ABSENT &&
                         write_out(pool, page, bc_pool_page_count(pool) - page, deadline) == 0;
    const int error = current ? writeback_seek(pool, kind, offset, deadline) : -EIO;
    pthread_mutex_unlock(&pool->lock);
    if (error == 0 || error == -ENXIO) {
        return error;
    }
    /* The image's holes are unknown or not to be believed. Calling all data is always right. */
    *offset = kind == IO_SEEK_HOLE ? store_bytes(pool->store) : *offset;
    return 0;
}
