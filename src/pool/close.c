#include "config.h"

#include "pool/close.h"

#include "base/region.h"
#include "pool/access.h"
#include "pool/async.h"
#include "pool/dirty.h"
#include "pool/evict.h"
#include "pool/load.h"
#include "pool/partial.h"
#include "pool/patch.h"
#include "pool/table.h"
#include "pool/wire.h"
#include "pool/writeback/writeback.h"

/* At most. A basic guard leaves no mark but its pin, and so looks like a bc_pool_fetch. */
static uint64_t count_guards(const struct bc_pool *pool, const struct frame *frame)
{
    return pool->has_basic_guards ? frame_pins(frame) : latch_holders(&frame->latch);
}

void pool_adopt_guards(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        struct frame *const frame = &pool->frames[id];

        if (frame->writer != 0) {
            frame->writer = thread_number();
        }
        /* A basic guard's dirty field is out of sight. A write to the image may share the latch. */
        if (!pool->store->read_only &&
            count_guards(pool, frame) >
                (frame_is_in_flight(frame) ? 0 : latch_holders(&frame->latch))) {
            writeback_mark_dirty(pool, frame);
        }
    }
    pthread_mutex_unlock(&pool->lock);
}

static void make_orphans(struct bc_pool *pool)
{
    const uint32_t used = pool->table != NULL ? table_frames_used(pool) : 0;
    frame_id unheld = 0;

    for (frame_id id = 0; id < used; id++) {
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
        region_release(pool->arena, unheld * PAGE_BYTES, used * PAGE_BYTES);
    }
}

static void free_pool(struct bc_pool *pool)
{
    table_destroy(pool);
    pthread_cond_destroy(&pool->progressed);
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

void pool_destroy(struct bc_pool *pool)
{
    if (pool == NULL) {
        return;
    }
    partial_destroy(pool);
    writeback_stop(pool);
    store_destroy(pool->store);
    load_destroy(pool);
    async_destroy(pool);
    writeback_destroy(pool);
    wire_destroy(pool);
    access_destroy(pool);
    evict_destroy(pool);
    patch_destroy(pool);
    dirty_destroy(pool);
    make_orphans(pool);
    if (pool->orphans == 0) {
        free_pool(pool);
    }
}

void close_unpin_parked(struct bc_pool *pool, struct frame *frame)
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
        free_pool(pool);
    }
}
