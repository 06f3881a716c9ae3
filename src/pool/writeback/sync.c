/* Syncing the store, what a failed sync may have lost, and asking it for holes. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "pool/evict.h"
#include "pool/table.h"
#include "pool/writeback/internal.h"

/*
 * A failed sync may have lost any write since the last good one, and a second sync would not say
 * so. Pages that are still held are written again. For the others there is no remedy.
 */
static void distrust_writes(struct bc_pool *pool, int error)
{
    struct sync_history *const history = &pool->writeback->history;

    history->error = error;
    history->failed = pool_stamp(pool);
    if (pool->store->changes_are_stable) {
        return;
    }
    history->data_lost |=
        max_u64(evict_last_written(pool), history->last_zeroing) > history->synced;
    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        struct frame *const frame = &pool->frames[id];

        if (frame_state(frame) == FRAME_WRITING ||
            (frame_state(frame) == FRAME_CLEAN && frame->written > history->synced)) {
            writeback_mark_dirty(pool, frame);
        }
    }
}

static int conclude_sync(struct bc_pool *pool, const struct image_operation *operation)
{
    if (operation->result == 0) {
        pool->writeback->history.synced = operation->begun;
    } else {
        distrust_writes(pool, operation->result);
    }
    return 0; /* all who waited read the outcome from the stamps */
}

int writeback_sync(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline)
{
    const struct sync_history *const history = &pool->writeback->history;

    pthread_mutex_lock(&pool->lock);
    const uint64_t start = pool->last_stamp;
    const int write_error = writeback_range(pool, first, count, deadline);
    const uint64_t needed = history->last_change;
    bool synced_here = false;
    int wait_error = 0;

    /* One sync of the image at a time, which serves all who were waiting when it began. */
    while (history->synced < needed && history->failed <= start && !history->data_lost &&
           wait_error == 0) {
        if (pool->writeback->syncing.busy) {
            wait_error = operation_await(pool, IO_SYNC, deadline);
        } else {
            wait_error =
                operation_run(pool, &pool->writeback->syncing, (struct io_request){.kind = IO_SYNC},
                              conclude_sync, deadline);
            synced_here = true;
        }
    }
    const bool lost = history->data_lost;
    const int sync_error = lost || history->failed > start ? history->error : 0;
    pthread_mutex_unlock(&pool->lock);

    if (sync_error != 0 && synced_here) {
        log_limited(&pool->config.logger, &pool->writeback->sync_errors[lost], BC_LOG_ERROR,
                    "cannot sync the image: %s; %s", strerror(-sync_error),
                    lost ? "changes since the last good sync may be lost, so every later sync fails"
                    : pool->store->changes_are_stable
                        ? "this mount's own changes are safe"
                        : "writing all changes since the last good sync again");
    }
    return write_error != 0 ? write_error : sync_error != 0 ? sync_error : wait_error;
}

static int conclude_seek(struct bc_pool *pool, const struct image_operation *operation)
{
    (void)pool;
    return operation->result;
}

int writeback_seek(struct bc_pool *pool, enum io_kind kind, uint64_t *offset,
                   struct deadline *deadline)
{
    struct image_operation *const seeking = &pool->writeback->seeking;
    int error = 0;

    while (error == 0 && seeking->busy) {
        error = operation_await(pool, kind, deadline);
    }
    if (error == 0) {
        error = operation_run(pool, seeking, (struct io_request){.kind = kind, .offset = *offset},
                              conclude_seek, deadline);
    }
    if (error == 0) {
        *offset = seeking->request.offset;
    }
    return error;
}
