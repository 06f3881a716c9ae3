/*
 * Pinning pages: hits without the lock, and misses in batches.
 *
 * A thread that holds pins waits only for I/O, which needs no frame, never for other threads' pins
 * or for a zeroing. It returns a shorter batch instead. So requests cannot deadlock, whatever their
 * size and the pool's.
 */
#include "config.h"

#include <errno.h>

#include "pool/internal.h"

static enum access_kind kind_at(const struct fetch *fetch, uint32_t index)
{
    return index == 0 ? fetch->first_kind : fetch->kind;
}

/* The frame that probably holds the page, or NULL. It needs no lock. */
static inline struct frame *guess_frame(const struct bc_pool *pool, page_id page)
{
    struct frame *const frame =
        &pool->frames[atomic_load_explicit(pool_shortcut(pool, page), memory_order_relaxed)];

    /* While the frame's line is on its way, the page's address can be translated. */
    if (!pool->image->counts_only) {
        __builtin_prefetch(pool_frame_data(pool, frame));
    }
    return frame->page == page && frame_state(frame) > FRAME_FAILED ? frame : pool_find(pool, page);
}

bool pool_seems_to_hold(const struct bc_pool *pool, page_id first, uint32_t count)
{
    for (page_id page = first; page < first + count; page++) {
        const struct frame *const frame = guess_frame(pool, page);

        if (frame == NULL || frame_state(frame) < FRAME_CLEAN) {
            return false;
        }
    }
    return true;
}

void pool_expect(const struct bc_pool *pool, page_id page)
{
    __builtin_prefetch(
        &pool->frames[atomic_load_explicit(pool_shortcut(pool, page), memory_order_relaxed)]);
    hash_table_expect(pool->page_table, page);
}

static inline struct frame *pin_hit(struct bc_pool *pool, const struct fetch *fetch, uint32_t index)
{
    const page_id page = fetch->first + index;
    struct frame *const frame = guess_frame(pool, page);

    if (frame == NULL || !frame_try_pin(frame, page)) {
        return NULL;
    }
    if (!fetch->counted) {
        access_note(pool, frame, kind_at(fetch, index));
    }
    return frame;
}

int fetch_assign(struct bc_pool *pool, struct frame *frame, page_id page)
{
    const int error = hash_table_insert(pool->page_table, page, pool_frame_id(pool, frame));

    if (error != 0) {
        evict_put_free(pool, frame);
        return error;
    }
    frame->page = page;
    atomic_store_explicit(pool_shortcut(pool, page), pool_frame_id(pool, frame),
                          memory_order_relaxed);
    pool->turnover++;
    return 0;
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
static int admit(struct bc_pool *pool, page_id page, enum access_kind kind, enum patience patience,
                 struct list *batch, struct frame **admitted)
{
    if (page >= image_page_count(pool->image)) {
        return -ERANGE;
    }
    if (image_page_is_free(pool->image, page)) {
        return -ENOENT;
    }
    struct frame *const frame = evict_take(pool, page, false);
    if (frame == NULL) {
        /* Reads of our own batch must be under way before we wait for anything. */
        return again_unless(transfer_issue(pool, batch) ? 0 : evict_make_room(pool, patience));
    }
    const int error = fetch_assign(pool, frame, page);
    if (error == 0) {
        atomic_fetch_add(&frame->word, WORD_PARKED + 1);
        access_record(pool, frame, kind);
        pool->stats.misses++;
        *admitted = frame;
    }
    return error;
}

/* An image that only counts has no bytes to wait for, so its reads need no transfer. */
static void load(struct bc_pool *pool, struct frame *frame, struct list *batch)
{
    if (!pool->image->counts_only) {
        wait_job_since(); /* even if the read is over before we get to wait for it */
        transfer_add_load(pool, frame, false, batch);
        return;
    }
    image_count(pool->image, IO_READ, 1, 0);
    frame_set_state(frame, FRAME_CLEAN);
    /* Like a hit's, this pin is left for the search for a victim to find. */
    atomic_fetch_and(&frame->word, ~WORD_PARKED);
    replacer_set_evictable(pool->replacer, pool_frame_id(pool, frame), true);
}

/* Pins one page, which may still be loading. -ENOBUFS if that would take a forbidden wait. */
static int pin_locked(struct bc_pool *pool, const struct fetch *fetch, uint32_t index,
                      struct list *batch, struct frame **pinned)
{
    const page_id page = fetch->first + index;
    const enum patience patience = index == 0 ? fetch->patience : WAIT_FOR_NOTHING;
    int error = -EAGAIN;

    while (error == -EAGAIN) {
        struct frame *const frame = pool_find(pool, page);

        /* A read that cannot start would only cost a cached page its frame. */
        if (pool_behind_barrier(pool, page) || (frame == NULL && image_is_away(pool->image))) {
            if (patience != WAIT_FOR_ALL) {
                return -ENOBUFS;
            }
            error = again_unless(patience_wait(pool, &pool->progressed));
        } else if (frame != NULL) {
            if (frame_pins(frame) >= MAX_PINS) {
                return -EOVERFLOW;
            }
            atomic_fetch_add(&frame->word, 1);
            if (!fetch->counted) {
                const bool shared_miss = frame_state(frame) == FRAME_LOADING && !frame->unread;

                (*(shared_miss ? &pool->stats.misses : &pool->stats.hits))++;
                access_record(pool, frame, kind_at(fetch, index));
            }
            *pinned = frame;
            return 0;
        } else if (transfer_slab_spare(&pool->loads) == 0) {
            error = again_unless(transfer_issue_or_wait(pool, batch));
        } else if ((error = admit(pool, page, kind_at(fetch, index), patience, batch, pinned)) ==
                   0) {
            load(pool, *pinned, batch);
        }
    }
    return error;
}

int fetch_await_loads(struct bc_pool *pool, struct frame *const *frames, uint32_t count)
{
    int error = 0;

    /* From the last, which is likely to end last: that takes the fewest wake-ups. */
    for (uint32_t i = count; i-- > 0 && error == 0;) {
        const struct frame *const frame = frames[i];

        while (frame_state(frame) == FRAME_LOADING && error == 0) {
            error = patience_wait(pool, &pool->loaded[pool_frame_id(pool, frame) % LOAD_EVENTS]);
        }
        if (frame_state(frame) == FRAME_FAILED) {
            error = -frame->error;
        }
    }
    while (error != 0 && count > 0) {
        evict_unpin(pool, frames[--count]);
    }
    return error;
}

int fetch_pin_all(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames,
                  uint32_t *pinned, struct list *batch)
{
    int error = 0;

    access_drain(pool);
    while (*pinned < fetch->count &&
           (error = pin_locked(pool, fetch, *pinned, batch, &frames[*pinned])) == 0) {
        ++*pinned;
    }
    return error;
}

/* Goes on from the first page that was no plain hit. */
static int fetch_locked(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames,
                        uint32_t pinned)
{
    struct list batch = {0};
    int error = fetch_pin_all(pool, fetch, frames, &pinned, &batch);

    transfer_issue(pool, &batch);
    if (pinned == 0) {
        return error;
    }
    /* Whatever cut the batch short will meet the caller again, when it asks for the rest. */
    error = fetch_await_loads(pool, frames, pinned);
    return error != 0 ? error : (int)pinned;
}

int fetch_pages(struct bc_pool *pool, const struct fetch *fetch, struct frame **frames)
{
    uint32_t pinned = 0;

    for (struct frame *hit; pinned < fetch->count && (hit = pin_hit(pool, fetch, pinned));) {
        frames[pinned++] = hit;
    }
    if (pinned == fetch->count) {
        return (int)pinned;
    }
    pthread_mutex_lock(&pool->lock);
    const int result = fetch_locked(pool, fetch, frames, pinned);
    pthread_mutex_unlock(&pool->lock);
    return result;
}

/* Makes a missing page dirty and latched without reading it. -EEXIST if it is not missing. */
static int overwrite_missing(struct bc_pool *pool, const struct fetch *fetch, struct frame **frame)
{
    struct list no_reads = {0};
    int error = -EAGAIN;

    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    while (error == -EAGAIN) {
        if (pool_find(pool, fetch->first) != NULL) {
            error = -EEXIST;
        } else if (pool_behind_barrier(pool, fetch->first)) {
            error = again_unless(patience_wait(pool, &pool->progressed));
        } else if (dirty_count(pool) >= pool->limits.dirty) {
            error = again_unless(dirty_throttle(pool));
        } else {
            error = admit(pool, fetch->first, fetch->first_kind, fetch->patience, &no_reads, frame);
        }
    }
    if (error == 0) {
        /* Latched before it can be found, so that nobody sees the last page's bytes. */
        latch_exclusive(&(*frame)->latch);
        frame_set_state(*frame, FRAME_CLEAN);
        dirty_mark(pool, *frame);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

/* Latches a pinned frame and marks it dirty. At the dirty limit it unpins, waits and fails. */
static int latch_and_mark(struct bc_pool *pool, struct frame *frame)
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
        dirty_mark(pool, frame);
    } else {
        latch_release_exclusive(&frame->latch);
        evict_unpin(pool, frame);
        error = again_unless(dirty_throttle(pool));
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

int fetch_for_writing(struct bc_pool *pool, struct fetch fetch, bool whole, struct frame **frame)
{
    if (pool->image->read_only) {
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
            if ((result = fetch_pages(pool, &fetch, frame)) < 0) {
                return result;
            }
        }
        if ((result = latch_and_mark(pool, *frame)) != -EAGAIN) {
            return result;
        }
    }
}

static bool prefetch_page(struct bc_pool *pool, page_id page, struct list *batch)
{
    if (pool_find(pool, page) != NULL) {
        return true;
    }
    /* Half of the transfers are kept for reads that somebody waits for. */
    if (pool_behind_barrier(pool, page) || patience_is_wasted(pool) ||
        pool->loads.in_use > pool->loads.capacity / 2) {
        return false;
    }
    struct frame *const frame = evict_take(pool, page, true);
    if (frame == NULL || fetch_assign(pool, frame, page) != 0) {
        return false;
    }
    frame->unread = true;
    frame->since = pool->turnover;
    pool->unread_count++;
    pool->stats.readahead_pages++;
    transfer_add_load(pool, frame, false, batch);
    return true;
}

uint32_t pool_prefetch(struct bc_pool *pool, page_id first, uint32_t count)
{
    struct list batch = {0};
    uint32_t done = 0;

    while (done < count && guess_frame(pool, first + done) != NULL) {
        done++;
    }
    if (done < count) {
        pthread_mutex_lock(&pool->lock);
        while (done < count && prefetch_page(pool, first + done, &batch)) {
            done++;
            if (batch.count == SCHEDULER_MAX_MERGE) {
                transfer_issue(pool, &batch);
            }
        }
        transfer_issue(pool, &batch);
        pthread_mutex_unlock(&pool->lock);
    }
    return done;
}
