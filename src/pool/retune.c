/*
 * Changing a pool that is in use.
 *
 * Hits take no lock, so the tables never move: growing uses more of their addresses, and shrinking
 * moves the pages that stay into the first frames, behind a barrier over everything. A new size or
 * policy gets a new replacer, which hears of the pages in the order in which the old one ranks
 * them.
 */
#include "config.h"

#include <errno.h>

#include "base/copy.h"
#include "base/region.h"
#include "pool/internal.h"

/* Everything that could fail to be allocated. It ends up holding the pool's old parts. */
struct spares {
    struct replacer *replacer;
    struct curve *curve;
    struct ranked *ranks;
    uint32_t capacity;
    uint32_t count;
};

static int make_spares(struct spares *spares, const struct pool_config *old,
                       const struct pool_config *wanted)
{
    const struct policy_config policy = {wanted->frames, wanted->k, NULL};

    spares->replacer = replacer_create(wanted->policy, &policy);
    spares->curve = old->estimate_curve ? curve_create(wanted->policy, &policy) : NULL;
    spares->capacity = old->frames;
    spares->ranks = region_create(spares->capacity, sizeof *spares->ranks);
    return spares->replacer == NULL || (old->estimate_curve && spares->curve == NULL) ||
                   spares->ranks == NULL
               ? -ENOMEM
               : 0;
}

static void rank(struct bc_pool *pool, struct spares *spares)
{
    access_drain(pool);
    spares->count = replacer_drain(pool->replacer, spares->ranks);
}

static void swap_policy(struct bc_pool *pool, struct spares *spares)
{
    struct replacer *const replacer = spares->replacer;
    struct curve *const curve = spares->curve;

    for (uint32_t i = 0; i < spares->count; i++) {
        const struct ranked ranked = spares->ranks[i];
        const struct frame *const frame = &pool->frames[ranked.frame];

        replacer_record(replacer, ranked.frame, frame->page,
                        ranked.proven ? ACCESS_PROVEN : ACCESS_LOOKUP);
        replacer_set_evictable(replacer, ranked.frame, (frame->word & WORD_PARKED) == 0);
    }
    spares->replacer = pool->replacer;
    spares->curve = pool->curve;
    pool->replacer = replacer;
    pool->curve = curve;
}

static void drop_unread(struct bc_pool *pool)
{
    for (const struct link *link = pool->unread.first, *next; link != NULL; link = next) {
        next = link->next;
        evict_frame(pool, frame_of(link));
    }
}

/* A failed read's frame is behind no barrier, but is in use until its waiters have left. */
static int await_failed_loads(struct bc_pool *pool)
{
    int error = 0;

    for (frame_id id = 0; id < pool->frames_used; id++) {
        while (error == 0 && frame_state(&pool->frames[id]) == FRAME_FAILED) {
            error = patience_wait(pool, &pool->progressed);
        }
    }
    return error;
}

/* May wait. Raises the barrier, at a moment when the dirty pages fit into so many frames. */
static int stop_everything(struct bc_pool *pool, uint32_t frames)
{
    int error = dirty_count(pool) > pool->limits.dirty ? sync_write_range(pool, 0, ALL_PAGES) : 0;

    if (error != 0) {
        return error;
    }
    drop_unread(pool);
    if ((error = barrier_raise(pool, 0, ALL_PAGES)) != 0) {
        return error;
    }
    /* Writers have kept to the new limit, so only a failed sync or zeroing can have dirtied more.
     */
    if ((error = await_failed_loads(pool)) != 0 || dirty_count(pool) > frames) {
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

/* Both are quiet: the one is fenced, and the other free. */
static void move_page(struct bc_pool *pool, struct frame *from, struct frame *to)
{
    const uint64_t state_and_flags = from->word % (UINT64_C(1) << WORD_GENERATION_SHIFT);

    copy_to_page(pool_frame_data(pool, to), pool_frame_data(pool, from), PAGE_BYTES, true);
    to->page = from->page;
    to->since = from->since;
    to->written = from->written;
    to->error = from->error;
    atomic_fetch_or(&to->word, state_and_flags);
    dirty_enlist(pool, to);
    dirty_unlist(pool, from);
    frame_try_free(from);
    from->written = from->error = 0;
}

static void compact(struct bc_pool *pool, struct spares *spares, uint32_t frames)
{
    pool->free = (struct list){0};
    for (frame_id id = 0; id < min_u32(pool->frames_used, frames); id++) {
        if (frame_state(&pool->frames[id]) == FRAME_FREE) {
            list_append(&pool->free, &pool->frames[id].link);
        }
    }
    hash_table_clear(pool->page_table);
    for (uint32_t i = 0; i < spares->count; i++) {
        frame_id *const id = &spares->ranks[i].frame;

        if (*id >= frames) {
            struct frame *const to = frame_of(list_pop(&pool->free));

            move_page(pool, &pool->frames[*id], to);
            *id = pool_frame_id(pool, to);
        }
        hash_table_insert(pool->page_table, pool->frames[*id].page, *id);
    }
    /* A hit that began long ago may still hold one of these frames' words. */
    for (; pool->frames_used > frames; pool->frames_used--) {
        const uint32_t generation = word_generation(pool->frames[pool->frames_used - 1].word);

        pool->first_generation = (uint32_t)max_u64(pool->first_generation, generation);
    }
}

static void renew_shortcuts(struct bc_pool *pool)
{
    for (frame_id id = 0; id < pool->frames_used; id++) {
        if (frame_state(&pool->frames[id]) != FRAME_FREE) {
            atomic_store_explicit(pool_shortcut(pool, pool->frames[id].page), id,
                                  memory_order_relaxed);
        }
    }
}

/* May wait. Takes on another size or policy. */
static int rebuild(struct bc_pool *pool, struct spares *spares, uint32_t frames)
{
    const bool shrinks = frames < pool->config.frames;
    const int error = shrinks ? stop_everything(pool, frames) : 0;

    if (error != 0) {
        return error;
    }
    rank(pool, spares);
    if (shrinks) {
        evict_coldest(pool, spares, frames);
        compact(pool, spares, frames);
    }
    pool_set_frames(pool, frames);
    renew_shortcuts(pool);
    swap_policy(pool, spares);
    if (shrinks) {
        barrier_lower(pool, barrier_unfence);
    }
    return 0;
}

/* Unlocked lookups may still stray there. They find zeros, which is a free frame. */
static void release_memory(struct bc_pool *pool, uint64_t frames, uint64_t old_frames,
                           uint64_t old_shortcuts)
{
    region_release(pool->arena, frames * PAGE_BYTES, old_frames * PAGE_BYTES);
    region_release((uint8_t *)pool->frames, frames * sizeof *pool->frames,
                   old_frames * sizeof *pool->frames);
    region_release((uint8_t *)pool->shortcuts, (pool->shortcut_mask + 1) * sizeof *pool->shortcuts,
                   old_shortcuts * sizeof *pool->shortcuts);
}

static int apply(struct bc_pool *pool, const struct pool_config *wanted, struct spares *spares)
{
    const struct pool_limits limits = pool_limits_of(wanted);

    if (wanted->frames < pool->config.frames && patience_lags(pool, BARRIER_MAX_LAG)) {
        return -ETIMEDOUT;
    }
    /* From now on writers keep to the lower limit, or a shrinking pool might never catch up. */
    pool->limits.dirty = min_u32(pool->limits.dirty, limits.dirty);
    pool->limits.background = min_u32(pool->limits.background, limits.background);

    const int error = spares->replacer != NULL ? rebuild(pool, spares, wanted->frames) : 0;
    if (error == 0) {
        pool->config.policy = wanted->policy;
        pool->config.k = wanted->k;
        pool->config.dirty_ratio = wanted->dirty_ratio;
        pool->config.dirty_expire = wanted->dirty_expire;
    }
    pool->limits = pool_limits_of(&pool->config);
    pthread_cond_signal(&pool->cleaning_due);
    pthread_cond_broadcast(&pool->progressed);
    return error;
}

int pool_retune(struct bc_pool *pool, const struct pool_config *wanted)
{
    const struct pool_config old = pool_read_config(pool);
    const uint64_t old_shortcuts = pool->shortcut_mask + 1;
    struct spares spares = {0};
    int error = wanted->frames <= old.max_frames ? pool_extend(pool, wanted->frames) : -ENOMEM;

    if (error == 0 && (wanted->frames != old.frames || wanted->policy != old.policy ||
                       (wanted->k != old.k && wanted->policy == &policy_lru_k))) {
        error = make_spares(&spares, &old, wanted);
    }
    if (error == 0) {
        wait_announce();
        pthread_mutex_lock(&pool->lock);
        error = apply(pool, wanted, &spares);
        pthread_mutex_unlock(&pool->lock);
    }
    if (error == 0) {
        release_memory(pool, wanted->frames, old.frames, old_shortcuts);
    }
    replacer_destroy(spares.replacer);
    curve_destroy(spares.curve);
    region_destroy(spares.ranks, spares.capacity, sizeof *spares.ranks);
    return error;
}
