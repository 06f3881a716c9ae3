/* Zeroing a range, behind a barrier. Only when the image has zeroed it are the frames dropped. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "pool/evict.h"
#include "pool/patch.h"
#include "pool/writeback/internal.h"

/* Makes the frame what a load would now make it. Nobody is using it, so it needs no latch. */
static void clear(struct bc_pool *pool, struct frame *frame)
{
    memset(pool_frame_data(pool, frame), 0, PAGE_BYTES);
    if (frame_is_unwritten(frame)) {
        dirty_unlist(pool, frame);
        frame->error = 0;
        frame_set_state(frame, FRAME_CLEAN);
    }
    barrier_unfence(pool, frame);
}

static void drop(struct bc_pool *pool, struct frame *frame)
{
    if (frame_is_wired(frame)) {
        clear(pool, frame);
    } else {
        const bool dropped = evict_discard(pool, frame);

        INVARIANT(dropped);
    }
}

/* The image may hold zeros in part of the range now, so what the pool holds must go back to it. */
static void keep(struct bc_pool *pool, struct frame *frame)
{
    writeback_mark_dirty(pool, frame);
    barrier_unfence(pool, frame);
}

/* The barrier stays until here even if the caller has left, because the zeros may yet land. */
static int conclude(struct bc_pool *pool, const struct image_operation *operation)
{
    struct sync_history *const history = &pool->writeback->history;
    int error = operation->abandoned ? -EIO : operation->result;

    if (error == 0 && history->failed > operation->begun) {
        error = history->error; /* what that sync lost may include these zeros */
    }
    history->last_change = pool_stamp(pool);
    if (error == 0) {
        history->last_zeroing = history->last_change;
        patch_drop(pool, operation->request.page, operation->request.pages);
    }
    barrier_lower(pool, error == 0 ? drop : keep);
    return error;
}

int pool_zero(struct bc_pool *pool, enum io_kind kind, page_id first, uint64_t count,
              struct deadline *deadline)
{
    const struct io_request request = {.kind = kind, .page = first, .pages = count};

    if (pool->store->read_only) {
        return -EROFS;
    }
    wait_announce();
    pthread_mutex_lock(&pool->lock);
    int error = barrier_raise(pool, first, count, deadline);
    if (error == 0) {
        error = operation_run(pool, &pool->writeback->zeroing, request, conclude, deadline);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}
