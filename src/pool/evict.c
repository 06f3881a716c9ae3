/*
 * Where frames come from and go to.
 *
 * Pins are taken without the lock, so the replacer learns of them late: a victim that turns out to
 * be in use is parked, and comes back when it no longer is. A dirty victim is condemned, and freed
 * when its write ends, unless it has been used again by then.
 */
#include "config.h"

#include <errno.h>

#include "pool/internal.h"

void evict_put_free(struct bc_pool *pool, struct frame *frame)
{
    list_prepend(&pool->free, &frame->link);
    pthread_cond_broadcast(&pool->progressed);
}

void evict_park(struct bc_pool *pool, struct frame *frame)
{
    atomic_fetch_or(&frame->word, WORD_PARKED);
    replacer_set_evictable(pool->replacer, pool_frame_id(pool, frame), false);
}

void evict_settle(struct bc_pool *pool, struct frame *frame)
{
    const uint64_t word = frame->word;
    const enum frame_state state = word_state(word);

    if ((word & (WORD_PARKED | WORD_PINS)) != WORD_PARKED) {
        return;
    }
    if (state == FRAME_FAILED) {
        frame_try_free(frame);
        frame->error = 0;
        evict_put_free(pool, frame);
        return;
    }
    if (state != FRAME_LOADING && (word & WORD_FENCED) == 0 && !frame->condemned &&
        frame->error == 0) {
        atomic_fetch_and(&frame->word, ~WORD_PARKED);
        replacer_set_evictable(pool->replacer, pool_frame_id(pool, frame), true);
    }
    pthread_cond_broadcast(&pool->progressed);
}

void evict_unpin(struct bc_pool *pool, struct frame *frame)
{
    INVARIANT(frame_pins(frame) > 0);
    atomic_fetch_sub(&frame->word, 1);
    evict_settle(pool, frame);
}

void evict_forget_unread(struct bc_pool *pool, struct frame *frame)
{
    if (frame->unread) {
        if (frame_state(frame) != FRAME_LOADING) {
            list_remove(&pool->unread, &frame->link);
        }
        frame->unread = false;
        pool->unread_count--;
    }
}

void evict_failed_load(struct bc_pool *pool, struct frame *frame)
{
    evict_forget_unread(pool, frame);
    hash_table_remove(pool->page_table, frame->page);
    replacer_remove(pool->replacer, pool_frame_id(pool, frame));
    frame_set_state(frame, FRAME_FAILED);
    evict_park(pool, frame);
    evict_settle(pool, frame);
}

/* Frees a frame, leaving it on no list. remembered is what the policy is told was evicted. */
static bool retire(struct bc_pool *pool, struct frame *frame, page_id remembered)
{
    INVARIANT(frame_state(frame) == FRAME_CLEAN || frame_is_fenced(frame));
    if (frame_pins(frame) > 0) {
        return false;
    }
    /* An unwritten frame is fenced, so it cannot gain a pin and stay after all. */
    dirty_unlist(pool, frame);
    if (!frame_try_free(frame)) {
        return false;
    }
    evict_forget_unread(pool, frame);
    hash_table_remove(pool->page_table, frame->page);
    replacer_evict(pool->replacer, pool_frame_id(pool, frame), remembered);
    pool->condemned_count -= frame->condemned;
    pool->failed_count -= frame->error != 0;
    if (remembered != INVALID_PAGE) {
        pool->last_dropped = max_u64(pool->last_dropped, frame->written);
        pool->stats.evictions++;
        pool->stats.writebacks += frame->condemned;
        pool->evictions_since_forecast++;
    }
    frame->condemned = false;
    frame->error = 0;
    frame->written = 0;
    return true;
}

static bool retire_to_free_list(struct bc_pool *pool, struct frame *frame, page_id remembered)
{
    const bool retired = retire(pool, frame, remembered);

    if (retired) {
        evict_put_free(pool, frame);
    }
    return retired;
}

bool evict_frame(struct bc_pool *pool, struct frame *frame)
{
    return retire_to_free_list(pool, frame, frame->page);
}

bool evict_discard(struct bc_pool *pool, struct frame *frame)
{
    return retire_to_free_list(pool, frame, INVALID_PAGE);
}

/* The oldest prefetched frame that nobody has used, freed, or NULL. */
static struct frame *take_unread(struct bc_pool *pool)
{
    while (pool->unread.first != NULL) {
        struct frame *const frame = frame_of(pool->unread.first);

        if (retire(pool, frame, frame->page)) {
            return frame;
        }
        access_apply(pool, frame, ACCESS_REPEAT); /* its first use is under way */
    }
    return NULL;
}

/* Does a dirty victim's write to an image that only counts, which needs no transfer. */
static void count_write_back(struct bc_pool *pool, struct frame *frame)
{
    image_count(pool->image, IO_WRITE, 1, 0);
    pool->stats.writebacks++;
    dirty_unlist(pool, frame);
    frame_set_state(frame, FRAME_WRITING);
    frame_set_state(frame, FRAME_CLEAN);
}

static struct frame *take_victim(struct bc_pool *pool, page_id incoming)
{
    for (frame_id id; (id = replacer_victim(pool->replacer, incoming)) != INVALID_FRAME;) {
        struct frame *const frame = &pool->frames[id];

        if (pool->image->counts_only && frame_state(frame) == FRAME_DIRTY &&
            frame_pins(frame) == 0) {
            count_write_back(pool, frame);
        }
        if (frame_state(frame) == FRAME_CLEAN && retire(pool, frame, frame->page)) {
            return frame;
        }
        if (frame_is_unwritten(frame) && frame_pins(frame) == 0 && frame->error == 0) {
            if (pool->config.cleaning && pool->condemned_count >= pool->limits.condemned &&
                !patience_is_wasted(pool)) {
                break;
            }
            evict_park(pool, frame);
            dirty_set_condemned(pool, frame, true);
            if (!pool->config.cleaning) {
                break;
            }
        } else {
            evict_park(pool, frame);
            evict_settle(pool, frame); /* in case its last pin went just before it was parked */
        }
    }
    return NULL;
}

/* Read-ahead that nobody came for goes once the whole pool could have turned over. */
static bool has_stale_unread(const struct bc_pool *pool)
{
    return pool->unread.first != NULL &&
           pool->turnover - frame_of(pool->unread.first)->since > pool->config.frames;
}

struct frame *evict_take(struct bc_pool *pool, page_id incoming, bool prefetch)
{
    if (pool->free.first != NULL) {
        return frame_of(list_pop(&pool->free));
    }
    if (pool->frames_used < pool->config.frames) {
        struct frame *const fresh = &pool->frames[pool->frames_used++];

        fresh->word = (uint64_t)pool->first_generation << WORD_GENERATION_SHIFT;
        return fresh;
    }
    access_drain(pool);
    if (prefetch && pool->unread_count >= pool->limits.unread) {
        return take_unread(pool);
    }
    struct frame *frame =
        incoming == PROVEN_PAGE || has_stale_unread(pool) ? take_unread(pool) : NULL;
    if (frame == NULL) {
        frame = take_victim(pool, prefetch ? INVALID_PAGE : incoming);
    }
    if (frame == NULL && !prefetch && (pool->condemned_count == 0 || patience_is_wasted(pool))) {
        frame = take_unread(pool);
    }
    cleaner_notify(pool);
    return frame;
}

/* True if a failed page has no pins. It is then first in line. */
static bool offer_failed(struct bc_pool *pool)
{
    for (uint32_t turns = pool->failed.count; turns > 0; turns--) {
        if (frame_pins(frame_of(pool->failed.first)) == 0) {
            return true;
        }
        list_append(&pool->failed, list_pop(&pool->failed));
    }
    return false;
}

/* True if a frame is held back only by another attempt at its failed write. */
static bool is_retrying(const struct bc_pool *pool)
{
    for (const struct link *link = pool->in_flight.first; link != NULL; link = link->next) {
        if (frame_pins(frame_of(link)) == 0) {
            return true;
        }
    }
    return false;
}

static int await_condemned(struct bc_pool *pool)
{
    struct list batch = {0};
    int error = 0;

    do {
        cleaner_add_condemned(pool, false, &batch);
        if (pool->condemned_count > 0) {
            error = transfer_issue_or_wait(pool, &batch);
        }
    } while (error == 0 && pool->free.count == 0 &&
             pool->condemned_count >= pool->limits.condemned && !patience_is_wasted(pool));
    return error;
}

int evict_make_room(struct bc_pool *pool, enum patience patience)
{
    const bool has_victims = replacer_size(pool->replacer) > 0 || pool->unread.count > 0;

    if (pool->free.count > 0 || (has_victims && patience_is_wasted(pool))) {
        return 0;
    }
    if (pool->condemned_count > 0) {
        return await_condemned(pool);
    }
    if (has_victims) {
        return 0;
    }
    if (patience == WAIT_FOR_ALL ? pool->failed_count == pool->config.frames
                                 : patience == WAIT_FOR_RETRIES && offer_failed(pool)) {
        return dirty_retry_one(pool);
    }
    if (patience != WAIT_FOR_ALL && !is_retrying(pool)) {
        return -ENOBUFS;
    }
    return patience_wait(pool, &pool->progressed);
}
