#include "config.h"

#include "pool/load.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "pool/async.h"
#include "pool/evict.h"
#include "pool/patch.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/transfer.h"
#include "pool/wire.h"
#include "pool/writeback/writeback.h"

#define MAX_LOADS 32768 /* 128 MiB */
#define LOAD_EVENTS 64

struct loads {
    struct transfer_slab slab;
    pthread_cond_t ended[LOAD_EVENTS]; /* by frame id */
    struct log_limit errors;
    uint64_t misses_seen;
    bool failing;
};

int load_create(struct bc_pool *pool)
{
    if ((pool->loads = calloc_lines(sizeof *pool->loads)) == NULL) {
        return -ENOMEM;
    }
    for (size_t i = 0; i < LOAD_EVENTS; i++) {
        wait_init(&pool->loads->ended[i]);
    }
    return transfer_slab_init(&pool->loads->slab, min_u32(pool->config.max_frames, 2 * MAX_LOADS));
}

void load_destroy(struct bc_pool *pool)
{
    if (pool->loads != NULL) {
        for (size_t i = 0; i < LOAD_EVENTS; i++) {
            pthread_cond_destroy(&pool->loads->ended[i]);
        }
        transfer_slab_destroy(&pool->loads->slab);
        free(pool->loads);
    }
}

/*
 * Reads that a silent server never answers keep their frames, and must get neither all of those nor
 * all of the transfers, which the reads that need no server may still want.
 */
static uint32_t capacity(const struct bc_pool *pool, enum availability availability)
{
    const uint32_t remote = clamp_u32(pool->config.frames / 4, 1, MAX_LOADS);

    return availability != STORE_LOCAL ? remote
           : pool->store->timeout != 0 ? min_u32(pool->config.frames, 2 * remote)
                                       : min_u32(pool->config.frames, MAX_LOADS);
}

enum load_room load_room(const struct bc_pool *pool, page_id page, enum load_kind kind)
{
    const enum availability availability = timeout_availability(pool, IO_READ, page);
    const uint32_t most = capacity(pool, availability);

    if (barrier_covers(pool, page) ||
        availability >= (kind == LOAD_AHEAD ? STORE_STALLED : STORE_ABSENT)) {
        return LOAD_IS_BLOCKED;
    }
    /* A quarter of the transfers are kept for reads that somebody waits for. */
    return pool->loads->slab.in_use < (kind <= LOAD_FOR_PATCH ? most : most - most / 4)
               ? LOAD_MAY_START
               : LOAD_MUST_QUEUE;
}

bool load_saw_misses(struct bc_pool *pool)
{
    const uint64_t before = pool->loads->misses_seen;

    return (pool->loads->misses_seen = pool->stats.misses) != before;
}

bool load_is_failing(const struct bc_pool *pool)
{
    return pool->loads->failing;
}

void load_end(struct bc_pool *pool, struct frame *frame, bool succeeded)
{
    const struct patch *const patch = patch_find(pool, frame->page);
    const bool valid = succeeded || (patch != NULL && patch_is_whole(patch));

    if (valid) {
        patch_apply(pool, frame);
    } else {
        patch_note_failed_load(pool, frame->page);
        wire_lose(pool, frame);
    }
    evict_end_load(pool, frame, valid);
    if (valid && patch != NULL) {
        writeback_mark_dirty(pool, frame);
    }
}

static void loads_done(struct list *requests, int result)
{
    struct bc_pool *const pool = transfer_of(requests->first)->pool;
    struct list ready = {0};
    uint64_t events = 0;

    _Static_assert(LOAD_EVENTS <= 64, "events has a bit for each");
    if (result != 0 && result != -ECANCELED) {
        log_limited(&pool->config.logger, &pool->loads->errors, BC_LOG_ERROR,
                    "cannot read the image at offset %" PRIu64 ": %s",
                    io_request_of(requests->first)->page * PAGE_BYTES, strerror(-result));
    }
    pthread_mutex_lock(&pool->lock);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        struct frame *const frame = transfer_of(link)->frame;

        events |= UINT64_C(1) << pool_frame_id(pool, frame) % LOAD_EVENTS;
        load_end(pool, frame, result == 0);
    }
    pool->loads->failing = result != 0;
    transfer_give_back(&pool->loads->slab, requests);
    async_collect(pool, &ready);
    pthread_mutex_unlock(&pool->lock);

    /* After the unlock, so that the waiters do not wake only to wait for it. */
    for (; events != 0; events &= events - 1) {
        pthread_cond_broadcast(&pool->loads->ended[__builtin_ctzll(events)]);
    }
    pthread_cond_broadcast(&pool->progressed);
    async_finish(pool, &ready);
}

void load_add(struct bc_pool *pool, struct frame *frame, enum load_kind kind, struct list *batch)
{
    const struct io_request request = {
        .kind = IO_READ,
        .background = kind == LOAD_TO_WARM,
        .streaming = kind == LOAD_FOR_STREAM || kind == LOAD_AHEAD,
        .data = pool_frame_data(pool, frame),
        .done = loads_done,
    };

    frame_set_state(frame, FRAME_LOADING);
    transfer_take(pool, &pool->loads->slab, frame, request, batch);
}

void load_again(struct bc_pool *pool, struct frame *frame, struct list *batch)
{
    /* The barrier cannot wait for room, but only a pool with 256 MiB in flight has none at all. */
    if (pool->loads->slab.in_use < pool->loads->slab.size) {
        load_add(pool, frame, LOAD_ON_DEMAND, batch);
    } else {
        frame_set_state(frame, FRAME_LOADING);
        load_end(pool, frame, false);
    }
}

int load_await(struct bc_pool *pool, struct frame *const *frames, uint32_t count,
               struct deadline *deadline)
{
    int error = 0;

    /* From the last, which is likely to end last: that takes the fewest wake-ups. */
    for (uint32_t i = count; i-- > 0 && error == 0;) {
        const struct frame *const frame = frames[i];
        pthread_cond_t *const ended = &pool->loads->ended[pool_frame_id(pool, frame) % LOAD_EVENTS];

        while (frame_state(frame) == FRAME_LOADING && error == 0) {
            error = timeout_wait(pool, ended, IO_READ, frame->page, deadline);
        }
        if (frame_state(frame) == FRAME_FAILED) {
            error = -EIO; /* the cause is logged; a reader could mistake it for one of ours */
        }
    }
    while (error != 0 && count > 0) {
        evict_unpin(pool, frames[--count]);
    }
    return error;
}

void pool_cancel(struct bc_pool *pool, struct deadline *deadline)
{
    pthread_mutex_lock(&pool->lock);
    deadline->cancelled = true;
    pthread_mutex_unlock(&pool->lock);
    for (size_t i = 0; i < LOAD_EVENTS; i++) {
        pthread_cond_broadcast(&pool->loads->ended[i]);
    }
    pthread_cond_broadcast(&pool->progressed);
}

void load_check(const struct bc_pool *pool)
{
    uint32_t loading = 0;

    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        loading += frame_state(&pool->frames[id]) == FRAME_LOADING;
    }
    INVARIANT(loading == pool->loads->slab.in_use);
}
