#include "config.h"

#include "pool/fetch.h"

#include <errno.h>

#include "pool/access.h"
#include "pool/async.h"
#include "pool/dirty.h"
#include "pool/evict.h"
#include "pool/load.h"
#include "pool/patch.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/transfer.h"
#include "pool/writeback/writeback.h"

static enum access_kind kind_at(const struct fetch *fetch, uint32_t index)
{
    return index == 0 ? fetch->span.first_kind : fetch->span.kind;
}

static enum wait_scope scope_at(const struct fetch *fetch, uint32_t index)
{
    return index == 0 ? fetch->scope : WAIT_FOR_NOTHING;
}

enum presence pool_peek(const struct bc_pool *pool, page_id first, uint32_t count)
{
    enum presence presence = PAGES_HELD;

    for (page_id page = first; page < first + count; page++) {
        const struct frame *const frame = table_lookup(pool, page);

        if (frame == NULL) {
            return PAGES_MISSING;
        }
        presence = frame_seems_unread(frame) ? PAGES_GUESSED : presence;
    }
    return presence;
}

bool pool_seems_to_hold(const struct bc_pool *pool, page_id first, uint32_t count)
{
    for (page_id page = first; page < first + count; page++) {
        const struct frame *const frame = table_lookup(pool, page);

        if (frame == NULL || frame_state(frame) < FRAME_CLEAN) {
            return false;
        }
    }
    return true;
}

static inline struct frame *pin_hit(struct bc_pool *pool, const struct fetch *fetch, uint32_t index)
{
    const page_id page = fetch->span.first + index;
    struct frame *const frame = table_lookup(pool, page);

    if (frame == NULL || !frame_try_pin(frame, page)) {
        return NULL;
    }
    if (!fetch->counted) {
        access_note(pool, frame, kind_at(fetch, index));
    }
    return frame;
}

/* Turns the result of a wait into that of an attempt which is to be repeated. */
static int again_unless(int error)
{
    return error != 0 ? error : -EAGAIN;
}

/*
 * Gives a missing page a frame, pinned and still in the free state. -EAGAIN means that it has
 * waited instead.
 */
static int admit(struct bc_pool *pool, const struct fetch *fetch, uint32_t index,
                 struct list *batch, struct frame **admitted)
{
    const page_id page = fetch->span.first + index;

    if (page >= pages_covering(store_bytes(pool->store))) {
        return -ERANGE;
    }
    if (store_page_is_free(pool->store, page)) {
        return -ENOENT;
    }
    if (kind_at(fetch, index) == ACCESS_SCAN) {
        pool_expect(pool, page + TABLE_LOOKAHEAD);
    }
    struct frame *const frame = reclaim_take(pool, page, false);
    if (frame == NULL) {
        /* Reads of our own batch must be under way before we wait for anything. */
        return again_unless(transfer_issue(pool, batch)
                                ? 0
                                : reclaim_wait(pool, scope_at(fetch, index), fetch->span.deadline));
    }
    const int error = table_insert(pool, frame, page);
    if (error == 0) {
        atomic_fetch_add(&frame->word, WORD_PARKED + 1);
        evict_record(pool, frame, kind_at(fetch, index));
        pool->stats.misses++;
        *admitted = frame;
    }
    return error;
}

static int pin_present(struct bc_pool *pool, const struct fetch *fetch, uint32_t index,
                       struct frame *frame)
{
    if (frame_pins(frame) >= MAX_PINS) {
        return -EOVERFLOW;
    }
    atomic_fetch_add(&frame->word, 1);
    if (frame_state(frame) == FRAME_LOADING && !fetch->span.streaming) {
        store_hasten(pool->store, frame->page);
    }
    if (!fetch->counted) {
        const bool shared_miss = frame_state(frame) == FRAME_LOADING && !frame->unread;

        (*(shared_miss ? &pool->stats.misses : &pool->stats.hits))++;
        evict_record(pool, frame, kind_at(fetch, index));
    }
    return 0;
}

/* Pins one page, which may still be loading. -ENOBUFS if that would take a wait out of scope. */
static int pin_locked(struct bc_pool *pool, const struct fetch *fetch, uint32_t index,
                      struct list *batch, struct frame **pinned)
{
    const page_id page = fetch->span.first + index;
    struct deadline *const deadline = fetch->span.deadline;
    int error = -EAGAIN;

    while (error == -EAGAIN) {
        if ((*pinned = table_find(pool, page)) != NULL && !frame_is_fenced(*pinned)) {
            return pin_present(pool, fetch, index, *pinned);
        }
        switch (load_room(pool, page, LOAD_ON_DEMAND)) {
        case LOAD_IS_BLOCKED:
            /* The library's caller may hold pins. A barrier waits for those, and a server does not.
             */
            error =
                scope_at(fetch, index) == WAIT_FOR_ALL ||
                        (scope_at(fetch, index) == WAIT_FOR_RETRIES && !barrier_covers(pool, page))
                    ? again_unless(timeout_await(pool, IO_READ, deadline))
                    : -ENOBUFS;
            break;
        case LOAD_MUST_QUEUE:
            error = again_unless(transfer_issue_or_wait(pool, batch, IO_READ, deadline));
            break;
        case LOAD_MAY_START:
            if ((error = admit(pool, fetch, index, batch, pinned)) == 0) {
                timeout_start(pool, deadline); /* even if the read is over before we wait for it */
                load_add(pool, *pinned, fetch->span.streaming ? LOAD_FOR_STREAM : LOAD_ON_DEMAND,
                         batch);
            }
            break;
        }
    }
    return error;
}

/* May wait. Pins pages from *pinned on, until an error. Their loads are still in the batch. */
static int pin_all(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames,
                   uint32_t *pinned, struct list *batch)
{
    int error = 0;

    access_drain(pool);
    while (*pinned < fetch->span.count &&
           (error = pin_locked(pool, fetch, *pinned, batch, &frames[*pinned])) == 0) {
        ++*pinned;
    }
    return error;
}

int fetch_pages(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames)
{
    uint32_t pinned = 0;

    for (struct frame *hit; pinned < fetch->span.count && (hit = pin_hit(pool, fetch, pinned));) {
        frames[pinned++] = hit;
    }
    if (pinned == fetch->span.count) {
        return (int)pinned;
    }
    struct list batch = {0};

    pthread_mutex_lock(&pool->lock);
    int error = pin_all(pool, fetch, frames, &pinned, &batch);
    (fetch->span.before_waiting != NULL ? transfer_issue : transfer_perform)(pool, &batch);
    if (pinned > 0 && fetch->span.before_waiting != NULL) {
        pthread_mutex_unlock(&pool->lock);
        fetch->span.before_waiting(fetch->span.context);
        pthread_mutex_lock(&pool->lock);
    }
    if (pinned > 0) {
        /* Whatever cut the batch short will meet the caller again, when it asks for the rest. */
        error = load_await(pool, frames, pinned, fetch->span.deadline);
    }
    pthread_mutex_unlock(&pool->lock);
    return error != 0 ? error : (int)pinned;
}

int pool_read_async(struct bc_pool *pool, const struct page_span *span, struct async_read *read)
{
    struct list batch = {0};
    struct list ready = {0};

    read->deadline = span->deadline;
    read->count = 0;
    pthread_mutex_lock(&pool->lock);
    int error = pin_all(pool, &(struct fetch){*span, WAIT_FOR_ALL, false}, read->frames,
                        &read->count, &batch);
    if (error != 0 && read->count > 0) {
        transfer_issue(pool, &batch);
        error = load_await(pool, read->frames, read->count, span->deadline);
    }
    if (error == 0) {
        async_add(pool, read, &ready);
    }
    pthread_mutex_unlock(&pool->lock);
    transfer_submit(pool, &batch);
    async_finish(pool, &ready);
    return error;
}

/* Makes a missing page dirty and latched without reading it. -EEXIST if it is not missing. */
static int overwrite_missing(struct bc_pool *pool, const struct fetch *fetch, struct frame **frame)
{
    struct list no_reads = {0};
    int error = -EAGAIN;

    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    while (error == -EAGAIN) {
        if (table_find(pool, fetch->span.first) != NULL) {
            error = -EEXIST;
        } else if (barrier_covers(pool, fetch->span.first)) {
            error = again_unless(timeout_await(pool, IO_ZERO, fetch->span.deadline));
        } else if (dirty_count(pool) >= pool->limits.dirty) {
            error = again_unless(writeback_throttle(pool, fetch->span.deadline));
        } else {
            error = admit(pool, fetch, 0, &no_reads, frame);
        }
    }
    if (error == 0) {
        /* Latched before it can be found, so that nobody sees the last page's bytes. */
        latch_exclusive(&(*frame)->latch);
        patch_apply(pool, *frame); /* only to end it */
        frame_set_state(*frame, FRAME_CLEAN);
        writeback_mark_dirty(pool, *frame);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

/* Latches a pinned frame and marks it dirty. At the dirty limit it unpins, waits and fails. */
static int latch_and_mark(struct bc_pool *pool, struct frame *frame, struct deadline *deadline)
{
    int error = 0;

    latch_exclusive(&frame->latch);
    /* No write can claim a latched frame, so one that is dirty stays so. */
    if (frame_state(frame) == FRAME_DIRTY || frame_state(frame) == FRAME_REDIRTIED) {
        return 0;
    }
    pthread_mutex_lock(&pool->lock);
    /* Above a limit that was just lowered, even a page that is being written must come clean. */
    if (dirty_count(pool) - frame_is_unwritten(frame) < pool->limits.dirty) {
        writeback_mark_dirty(pool, frame);
    } else {
        latch_release_exclusive(&frame->latch);
        evict_unpin(pool, frame);
        error = again_unless(writeback_throttle(pool, deadline));
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

int fetch_for_writing(struct bc_pool *pool, struct fetch fetch, bool whole, struct frame **frame)
{
    if (pool->store->read_only) {
        return -EROFS;
    }
    for (;; fetch.counted = true) {
        struct frame *const hit = pin_hit(pool, &fetch, 0);
        int result = 0;

        if (hit != NULL) {
            *frame = hit;
        } else {
            if (whole && (result = overwrite_missing(pool, &fetch, frame)) != -EEXIST) {
                return result;
            }
            if ((result = fetch_pages(pool, &fetch, frame)) != 1) {
                /* Somebody else's load has failed, which need not stop one who reads nothing. */
                if (whole && overwrite_missing(pool, &fetch, frame) == 0) {
                    return 0;
                }
                return result;
            }
        }
        INVARIANT(*frame != NULL);
        if ((result = latch_and_mark(pool, *frame, fetch.span.deadline)) != -EAGAIN) {
            return result;
        }
    }
}
