#include "config.h"

#include "pool/reclaim.h"

#include <errno.h>

#include "pool/access.h"
#include "pool/dirty.h"
#include "pool/evict.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/transfer.h"
#include "pool/writeback/writeback.h"

static bool writes_stall(const struct bc_pool *pool)
{
    return timeout_availability(pool, IO_WRITE, INVALID_PAGE) >= STORE_STALLED;
}

struct frame *reclaim_take(struct bc_pool *pool, page_id incoming, bool prefetch)
{
    struct frame *frame = table_take_free(pool);

    if (frame == NULL) {
        access_drain(pool);
        frame = evict_take(pool, incoming, prefetch, dirty_count(pool) > 0 && writes_stall(pool));
        writeback_notify(pool);
    }
    return frame;
}

/* True if a failed page has no pins. It is then first in line. */
static bool offer_failed(struct bc_pool *pool)
{
    const struct list *const failed = dirty_list(pool, DIRTY_FAILED);

    for (uint32_t turns = failed->count; turns > 0; turns--) {
        if (frame_pins(frame_of(failed->first)) == 0) {
            return true;
        }
        dirty_rotate(pool, DIRTY_FAILED);
    }
    return false;
}

/* True if a frame is held back only by another attempt at its failed write. */
static bool is_retrying(const struct bc_pool *pool)
{
    const struct link *link = dirty_list(pool, DIRTY_IN_FLIGHT)->first;

    while (link != NULL && frame_pins(frame_of(link)) > 0) {
        link = link->next;
    }
    return link != NULL;
}

/* True if every frame that could ever make room holds a page that cannot be written. */
static bool all_have_failed(const struct bc_pool *pool)
{
    const uint32_t unwired = pool->config.frames - pool->wired;
    uint32_t failed = 0;

    if (dirty_failed_count(pool) < unwired) {
        return false;
    }
    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        failed += pool->frames[id].error != 0 && !frame_is_wired(&pool->frames[id]);
    }
    return failed == unwired;
}

static int await_condemned(struct bc_pool *pool, struct deadline *deadline)
{
    struct list batch = {0};
    int error = 0;

    do {
        writeback_add_condemned(pool, false, &batch);
        if (dirty_condemned_count(pool) > 0) {
            error = transfer_issue_or_wait(pool, &batch, IO_WRITE, deadline);
        }
    } while (error == 0 && table_free_count(pool) == 0 &&
             dirty_condemned_count(pool) >= pool->limits.condemned && !writes_stall(pool));
    return error;
}

int reclaim_wait(struct bc_pool *pool, enum wait_scope scope, struct deadline *deadline)
{
    const bool has_victims = evict_has_victims(pool);

    if (table_free_count(pool) > 0 || (has_victims && writes_stall(pool))) {
        return 0;
    }
    if (dirty_condemned_count(pool) > 0) {
        return await_condemned(pool, deadline);
    }
    if (has_victims) {
        return 0;
    }
    if (scope == WAIT_FOR_ALL ? all_have_failed(pool)
                              : scope == WAIT_FOR_RETRIES && offer_failed(pool)) {
        return writeback_retry_one(pool, deadline);
    }
    if (scope != WAIT_FOR_ALL && !is_retrying(pool)) {
        return -ENOBUFS;
    }
    return timeout_await(pool, IO_READ, deadline);
}
