/* Loading pages that nobody has asked for yet, and naming those that are worth it next time. */
#include "config.h"

#include <errno.h>

#include "base/region.h"
#include "pool/internal.h"

/* What one call has in flight. A user's read may have to queue behind it inside the device. */
struct allowance {
    uint32_t pages;
    uint32_t runs; /* of neighbouring pages: each is a request, unless it is very long */
};

static const struct allowance when_idle = {POOL_MAX_WARMING, 32};
static const struct allowance when_busy = {64, 2};

struct round {
    enum warming warming;
    struct allowance allowance;
    struct list batch;
    struct frame *frames[POOL_MAX_WARMING]; /* pinned; as many as there are in the batch */
};

static bool has_spare_frame(const struct bc_pool *pool)
{
    return pool->free.count > 0 || pool->frames_used < pool->config.frames;
}

static int add_load(struct bc_pool *pool, struct round *round, struct frame *frame, page_id page)
{
    const int error = fetch_assign(pool, frame, page);

    if (error == 0) {
        atomic_fetch_add(&frame->word, WORD_PARKED + 1);
        access_apply(pool, frame,
                     round->warming == WARM_DISPLACING ? ACCESS_PROVEN : ACCESS_LOOKUP);
        round->frames[round->batch.count] = frame;
        transfer_add_load(pool, frame, true, &round->batch);
        pool->stats.warmed_pages++;
    }
    return error;
}

/* -EAGAIN if it has waited instead, and -ENOBUFS if the batch must go first. */
static int warm_page(struct bc_pool *pool, struct round *round, page_id page)
{
    const uint32_t loading = round->batch.count;
    const bool starts_run = loading == 0 || round->frames[loading - 1]->page != page - 1;
    /* Half of the transfers are kept for reads that somebody waits for. */
    const bool blocked = pool_behind_barrier(pool, page) || image_is_away(pool->image) ||
                         pool->loads.in_use > pool->loads.capacity / 2;
    struct frame *frame = pool_find(pool, page);

    if (frame != NULL) {
        if (round->warming == WARM_DISPLACING) {
            access_apply(pool, frame, ACCESS_PROVEN);
        }
        return 0;
    }
    if (round->warming == WARM_SPARE_FRAMES && !has_spare_frame(pool)) {
        return -ENOSPC;
    }
    if (loading >= round->allowance.pages || (starts_run && round->allowance.runs == 0)) {
        return -ENOBUFS;
    }
    if (!blocked && (frame = evict_take(pool, PROVEN_PAGE, false)) != NULL) {
        round->allowance.runs -= starts_run;
        return add_load(pool, round, frame, page);
    }
    if (loading > 0) {
        return -ENOBUFS;
    }
    const int error =
        blocked ? patience_wait(pool, &pool->progressed) : evict_make_room(pool, WAIT_FOR_ALL);
    return error != 0 ? error : -EAGAIN;
}

int pool_warm(struct bc_pool *pool, const page_id *pages, uint32_t count, enum warming warming)
{
    struct round round = {.warming = warming};
    uint32_t done = 0;
    int error = 0;

    wait_announce();
    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    round.allowance = pool->stats.misses == pool->misses_at_warming ? when_idle : when_busy;
    pool->misses_at_warming = pool->stats.misses;
    while (done < min_u32(count, POOL_MAX_WARMING) && (error == 0 || error == -EAGAIN)) {
        error = warm_page(pool, &round, pages[done]);
        done += error == 0;
    }
    const uint32_t loading = round.batch.count;
    transfer_issue(pool, &round.batch);

    const int load_error = fetch_await_loads(pool, round.frames, loading);
    for (uint32_t i = 0; i < loading && load_error == 0; i++) {
        evict_unpin(pool, round.frames[i]);
    }
    pthread_mutex_unlock(&pool->lock);
    /* Whatever cut the round short will meet the caller again, when it asks for the rest. */
    return load_error != 0 ? load_error : done > 0 ? (int)done : error;
}

bool pool_holds(struct bc_pool *pool, page_id page)
{
    pthread_mutex_lock(&pool->lock);
    const bool held = pool_find(pool, page) != NULL;
    pthread_mutex_unlock(&pool->lock);
    return held;
}

page_id *pool_rank_pages(struct bc_pool *pool, uint32_t *count)
{
    pthread_mutex_lock(&pool->lock);
    const uint32_t frames = pool->config.frames;
    struct ranked *const ranks = region_create(frames, sizeof *ranks);
    page_id *const pages = ranks != NULL ? malloc(frames * sizeof *pages) : NULL;

    access_drain(pool);
    *count = pages != NULL ? replacer_drain(pool->replacer, ranks) : 0;
    for (uint32_t i = 0; i < *count; i++) {
        pages[i] = pool->frames[ranks[*count - 1 - i].frame].page;
    }
    pthread_mutex_unlock(&pool->lock);
    region_destroy(ranks, frames, sizeof *ranks);
    return pages;
}
