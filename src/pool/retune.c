/*
 * Changing a pool that is in use. Shrinking happens behind a barrier over everything. A new size or
 * policy gets a new replacer, which hears of the pages in the order in which the old one ranks
 * them.
 */
#include "config.h"

#include <errno.h>

#include "base/region.h"
#include "pool/access.h"
#include "pool/dirty.h"
#include "pool/evict.h"
#include "pool/limits.h"
#include "pool/partial.h"
#include "pool/patch.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/wire.h"
#include "pool/writeback/writeback.h"

/* Everything that could fail to be allocated. It ends up holding the pool's old parts. */
struct spares {
    struct policy_state policy;
    struct ranked *ranks; /* for as many frames as the pool had */
    uint32_t count;
};

/* A failed read's frame is behind no barrier, but is in use until its waiters have left. */
static int await_failed_loads(struct bc_pool *pool, struct deadline *deadline)
{
    int error = 0;

    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        while (error == 0 && frame_state(&pool->frames[id]) == FRAME_FAILED) {
            error = timeout_await(pool, IO_READ, deadline);
        }
    }
    return error;
}

/* The pages that shrinking cannot evict. */
static uint32_t count_unevictable(const struct bc_pool *pool)
{
    uint32_t count = 0;

    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        count += frame_is_unwritten(&pool->frames[id]) || frame_is_wired(&pool->frames[id]);
    }
    return count;
}

/* May wait. Raises the barrier, at a moment when those fit into so many frames. */
static int stop_everything(struct bc_pool *pool, uint32_t frames)
{
    /* All hits are about to wait for it, so it does not sit out a server's timeout. */
    struct deadline deadline = {.fail_fast = true};
    uint64_t unused = 0;
    int error = timeout_check(pool, IO_WRITE, INVALID_PAGE, &deadline, &unused);

    if (error == 0 && dirty_count(pool) + patch_list(pool)->count > pool->limits.dirty) {
        /* A patch that stays needs no frame, so its error is no obstacle. */
        partial_complete(pool, 0, ALL_PAGES, NEW_DEADLINE);
        error = writeback_range(pool, 0, ALL_PAGES, NEW_DEADLINE);
    }
    if (error != 0) {
        return error;
    }
    evict_all_unread(pool);
    if ((error = barrier_raise(pool, 0, ALL_PAGES, &deadline)) != 0) {
        return error;
    }
    /* Writers have kept to the new limit, so only a failed sync or zeroing can dirty more. */
    if ((error = await_failed_loads(pool, &deadline)) != 0 || count_unevictable(pool) > frames) {
        barrier_lower(pool, barrier_unfence);
        return error != 0 ? error : -EIO;
    }
    return 0;
}

static void evict_coldest(struct bc_pool *pool, struct spares *spares, uint32_t frames)
{
    uint32_t excess = spares->count - min_u32(spares->count, frames);
    uint32_t kept = 0;

    for (uint32_t i = 0; i < spares->count; i++) {
        struct frame *const frame = &pool->frames[spares->ranks[i].frame];

        if (excess > 0 && frame_state(frame) == FRAME_CLEAN && evict_frame(pool, frame)) {
            excess--;
        } else {
            spares->ranks[kept++] = spares->ranks[i];
        }
    }
    INVARIANT(excess == 0);
    spares->count = kept;
}

/* May wait. Takes on another size or policy. */
static int rebuild(struct bc_pool *pool, struct spares *spares, uint32_t frames)
{
    const bool shrinks = frames < pool->config.frames;
    const int error = shrinks ? stop_everything(pool, frames) : 0;

    if (error != 0) {
        return error;
    }
    writeback_return_frames(pool);
    access_drain(pool);
    spares->count = replacer_drain(evict_policy(pool)->replacer, spares->ranks);
    if (shrinks) {
        evict_coldest(pool, spares, frames - pool->wired);
        table_compact(pool, spares->ranks, wire_list(pool, spares->ranks, spares->count), frames);
    }
    table_resize(pool, frames);
    evict_swap_policy(pool, &spares->policy, spares->ranks, spares->count);
    if (shrinks) {
        barrier_lower(pool, barrier_unfence);
    }
    return 0;
}

static int apply(struct bc_pool *pool, const struct pool_config *wanted, struct spares *spares)
{
    if (pool->wired > pool_wired_limit(wanted->frames)) {
        return -E2BIG;
    }
    pool->wanted = wanted;
    limits_update(pool);

    const int error = spares->ranks != NULL ? rebuild(pool, spares, wanted->frames) : 0;
    if (error == 0) {
        pool->config.policy = wanted->policy;
        pool->config.k = wanted->k;
        pool->config.dirty_ratio = wanted->dirty_ratio;
        pool->config.dirty_expire = wanted->dirty_expire;
    }
    pool->wanted = NULL;
    limits_update(pool);
    writeback_wake(pool);
    pthread_cond_broadcast(&pool->progressed);
    return error;
}

int pool_retune(struct bc_pool *pool, const struct pool_config *wanted)
{
    const struct pool_config old = pool_read_config(pool);
    struct pool_config next = *wanted;
    struct spares spares = {0};
    int error = next.frames <= old.max_frames ? table_extend(pool, next.frames) : -ENOMEM;

    next.estimate_curve = old.estimate_curve;
    if (error == 0 && (next.frames != old.frames || next.policy != old.policy ||
                       (next.k != old.k && next.policy == &policy_lru_k))) {
        spares.ranks = region_create(old.frames, sizeof *spares.ranks);
        error = spares.ranks != NULL ? policy_state_create(&spares.policy, &next) : -ENOMEM;
    }
    if (error == 0) {
        wait_announce();
        pthread_mutex_lock(&pool->lock);
        error = apply(pool, &next, &spares);
        pthread_mutex_unlock(&pool->lock);
    }
    if (error == 0) {
        table_release_memory(pool, next.frames, old.frames);
    }
    policy_state_destroy(&spares.policy);
    region_destroy(spares.ranks, old.frames, sizeof *spares.ranks);
    pool_check(pool);
    return error;
}
