/* Loading pages that nobody has asked for yet, and naming those that are worth it next time. */
#include "config.h"

#include "pool/warm.h"

#include <errno.h>

#include "base/region.h"
#include "pool/access.h"
#include "pool/evict.h"
#include "pool/load.h"
#include "pool/reclaim.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/transfer.h"
#include "pool/wire.h"

/* What one call has in flight. A user's read may have to queue behind it inside the device. */
struct allowance {
    uint32_t pages;
    uint32_t runs; /* of neighbouring pages: each is a request, unless it is very long */
};

static const struct allowance when_idle = {POOL_MAX_WARMING, 32};
static const struct allowance when_busy = {64, 2};

struct round {
    enum warming warming;
    bool pins_all; /* and not only the pages that it loads */
    struct deadline *deadline;
    struct frame **frames; /* those that it has pinned */
    uint32_t pinned;
    struct allowance allowance;
    struct list batch;
};

static int add_load(struct bc_pool *pool, struct round *round, struct frame *frame, page_id page)
{
    const int error = table_insert(pool, frame, page);

    if (error == 0) {
        atomic_fetch_add(&frame->word, WORD_PARKED + 1);
        evict_touch(pool, frame, round->warming == WARM_DISPLACING ? ACCESS_PROVEN : ACCESS_LOOKUP);
        round->frames[round->pinned++] = frame;
        load_add(pool, frame, LOAD_TO_WARM, &round->batch);
        pool->stats.warmed_pages++;
    }
    return error;
}

static void add_present(struct bc_pool *pool, struct round *round, struct frame *frame)
{
    if (round->pins_all) {
        atomic_fetch_add(&frame->word, 1);
        round->frames[round->pinned++] = frame;
    }
    if (round->warming == WARM_DISPLACING) {
        evict_touch(pool, frame, ACCESS_PROVEN);
    }
}

/* -EAGAIN if it has waited instead, and -ENOBUFS if the batch must go first. */
static int warm_page(struct bc_pool *pool, struct round *round, page_id page)
{
    const struct list *const batch = &round->batch;
    const bool starts_run = batch->count == 0 || io_request_of(batch->last)->page != page - 1;
    const bool blocked = load_room(pool, page, LOAD_TO_WARM) != LOAD_MAY_START;
    struct deadline *const deadline = round->deadline;
    struct frame *frame = table_find(pool, page);

    /* A fenced frame takes no pin. Its barrier also blocks the load, so that is waited for. */
    if (frame != NULL && !(round->pins_all && frame_is_fenced(frame))) {
        add_present(pool, round, frame);
        return 0;
    }
    if (round->warming == WARM_SPARE_FRAMES && table_free_count(pool) == 0) {
        return -ENOSPC;
    }
    if (batch->count >= round->allowance.pages || (starts_run && round->allowance.runs == 0)) {
        return -ENOBUFS;
    }
    if (!blocked && (frame = reclaim_take(pool, PROVEN_PAGE, false)) != NULL) {
        round->allowance.runs -= starts_run;
        return add_load(pool, round, frame, page);
    }
    if (round->pinned > 0) {
        return -ENOBUFS;
    }
    const int error = blocked ? timeout_await(pool, IO_READ, deadline)
                              : reclaim_wait(pool, WAIT_FOR_ALL, deadline);
    return error != 0 ? error : -EAGAIN;
}

/* May wait. Returns how many pages it got through, or an error with no frame pinned. */
static int run_round(struct bc_pool *pool, struct round *round, const page_id *pages,
                     uint32_t count)
{
    uint32_t done = 0;
    int error = 0;

    access_drain(pool);
    round->allowance = load_saw_misses(pool) ? when_busy : when_idle;
    while (done < count && (error == 0 || error == -EAGAIN)) {
        error = warm_page(pool, round, pages[done]);
        done += error == 0;
    }
    transfer_issue(pool, &round->batch);

    const int load_error = load_await(pool, round->frames, round->pinned, round->deadline);
    /* Whatever cut the round short will meet the caller again, when it asks for the rest. */
    return load_error != 0 ? load_error : done > 0 ? (int)done : error;
}

int pool_warm(struct bc_pool *pool, const page_id *pages, uint32_t count, enum warming warming,
              struct deadline *deadline)
{
    struct frame *frames[POOL_MAX_WARMING];
    struct round round = {.warming = warming, .deadline = deadline, .frames = frames};

    wait_announce();
    pthread_mutex_lock(&pool->lock);
    const int result = run_round(pool, &round, pages, min_u32(count, POOL_MAX_WARMING));
    for (uint32_t i = 0; i < round.pinned && result > 0; i++) {
        evict_unpin(pool, frames[i]);
    }
    pthread_mutex_unlock(&pool->lock);
    return result;
}

int warm_and_pin(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline,
                 struct frame **frames)
{
    struct round round = {WARM_DISPLACING, true, deadline, .frames = frames};
    const uint32_t some = min_u32(count, POOL_MAX_WARMING);
    page_id pages[POOL_MAX_WARMING];

    for (uint32_t i = 0; i < some; i++) {
        pages[i] = first + i;
    }
    return run_round(pool, &round, pages, some);
}

bool pool_holds(struct bc_pool *pool, page_id page)
{
    pthread_mutex_lock(&pool->lock);
    const bool held = table_find(pool, page) != NULL;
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
    *count = pages != NULL
                 ? wire_list(pool, ranks, replacer_drain(evict_policy(pool)->replacer, ranks))
                 : 0;
    for (uint32_t i = 0; i < *count; i++) {
        pages[i] = pool->frames[ranks[*count - 1 - i].frame].page;
    }
    pthread_mutex_unlock(&pool->lock);
    region_destroy(ranks, frames, sizeof *ranks);
    return pages;
}
