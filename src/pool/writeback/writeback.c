/* Making, checking and ending the write-back part. */
#include "config.h"

#include <errno.h>

#include "base/region.h"
#include "pool/table.h"
#include "pool/writeback/internal.h"

int writeback_create(struct bc_pool *pool)
{
    struct writeback *const writeback = pool->writeback = calloc_lines(sizeof *writeback);

    if (writeback == NULL) {
        return -ENOMEM;
    }
    wait_init(&writeback->cleaner.due);
    wait_init(&writeback->operation_ended);
    /* Whoever had the image before may have died before syncing it. */
    writeback->history.last_change = pool->store->read_only ? 0 : pool_stamp(pool);
    if (transfer_slab_init(&writeback->slab, min_u32(pool->config.max_frames, MAX_WRITES)) != 0 ||
        transfer_slab_init(&writeback->extra, MAX_EXTRA_WRITES) != 0 ||
        (writeback->staging = region_create_huge(writeback->slab.size, PAGE_BYTES)) == NULL) {
        return -ENOMEM;
    }
    return cleaner_start(pool);
}

void writeback_stop(struct bc_pool *pool)
{
    if (pool->writeback != NULL && pool->writeback->cleaner.has_thread) {
        pthread_mutex_lock(&pool->lock);
        pool->writeback->cleaner.stopping = true;
        writeback_wake(pool);
        pthread_mutex_unlock(&pool->lock);
        pthread_join(pool->writeback->cleaner.thread, NULL);
    }
}

void writeback_destroy(struct bc_pool *pool)
{
    struct writeback *const writeback = pool->writeback;

    if (writeback != NULL) {
        region_destroy(writeback->staging, writeback->slab.size, PAGE_BYTES);
        transfer_slab_destroy(&writeback->slab);
        transfer_slab_destroy(&writeback->extra);
        pthread_cond_destroy(&writeback->operation_ended);
        pthread_cond_destroy(&writeback->cleaner.due);
        free(writeback);
    }
}

void writeback_check(const struct bc_pool *pool)
{
    const struct writeback *const writeback = pool->writeback;

    INVARIANT(writeback->slab.in_use + writeback->extra.in_use ==
              dirty_list(pool, DIRTY_IN_FLIGHT)->count);
    INVARIANT(writeback->slab.in_use <= write_capacity(pool));
    INVARIANT(!writeback->zeroing.busy || writeback->barrier_count > 0);
    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        const struct frame *const frame = &pool->frames[id];

        INVARIANT(!frame_is_in_table(frame) ||
                  frame_is_fenced(frame) == barrier_covers(pool, frame->page));
        /* Otherwise a sync could pass over a page that the store has yet to make stable. */
        INVARIANT(frame_state(frame) != FRAME_CLEAN ||
                  frame->written <= writeback->history.last_change);
    }
}
