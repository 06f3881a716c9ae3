#include "config.h"

#include "pool/evict.h"

#include <errno.h>

#include "pool/dirty.h"
#include "pool/table.h"

struct eviction {
    struct policy_state policy;
    struct list unread;    /* loaded, oldest first */
    uint32_t unread_count; /* with those still loading */
    uint64_t last_written;
};

int policy_state_create(struct policy_state *state, const struct pool_config *config)
{
    const struct policy_config policy = {config->frames, config->k, config->next_use};

    state->replacer = replacer_create(config->policy, &policy);
    state->curve = config->estimate_curve ? curve_create(config->policy, &policy) : NULL;
    return state->replacer == NULL || (config->estimate_curve && state->curve == NULL) ? -ENOMEM
                                                                                       : 0;
}

void policy_state_destroy(const struct policy_state *state)
{
    curve_destroy(state->curve);
    replacer_destroy(state->replacer);
}

int evict_create(struct bc_pool *pool)
{
    return (pool->eviction = calloc_lines(sizeof *pool->eviction)) != NULL
               ? policy_state_create(&pool->eviction->policy, &pool->config)
               : -ENOMEM;
}

void evict_destroy(struct bc_pool *pool)
{
    if (pool->eviction != NULL) {
        policy_state_destroy(&pool->eviction->policy);
        free(pool->eviction);
    }
}

static struct replacer *replacer_of(const struct bc_pool *pool)
{
    return pool->eviction->policy.replacer;
}

const struct policy_state *evict_policy(const struct bc_pool *pool)
{
    return &pool->eviction->policy;
}

void evict_swap_policy(struct bc_pool *pool, struct policy_state *state, const struct ranked *ranks,
                       uint32_t count)
{
    const struct policy_state next = *state;

    for (const struct ranked *ranked = ranks; ranked < ranks + count; ranked++) {
        const struct frame *const frame = &pool->frames[ranked->frame];

        replacer_record(next.replacer, ranked->frame, frame->page,
                        ranked->proven ? ACCESS_PROVEN : ACCESS_LOOKUP);
        replacer_set_evictable(next.replacer, ranked->frame, !frame_is_parked(frame));
    }
    *state = pool->eviction->policy;
    pool->eviction->policy = next;
}

void evict_park(struct bc_pool *pool, struct frame *frame)
{
    atomic_fetch_or(&frame->word, WORD_PARKED);
    replacer_set_evictable(replacer_of(pool), pool_frame_id(pool, frame), false);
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
        table_put_free(pool, frame);
        return;
    }
    if (state != FRAME_LOADING && (word & WORD_FENCED) == 0 && !frame->condemned &&
        frame->error == 0) {
        atomic_fetch_and(&frame->word, ~WORD_PARKED);
        replacer_set_evictable(replacer_of(pool), pool_frame_id(pool, frame), true);
    }
    pthread_cond_broadcast(&pool->progressed);
}

void evict_unpin(struct bc_pool *pool, struct frame *frame)
{
    INVARIANT(frame_pins(frame) > 0);
    atomic_fetch_sub(&frame->word, 1);
    evict_settle(pool, frame);
}

void evict_add_unread(struct bc_pool *pool, struct frame *frame)
{
    frame->unread = true;
    frame->since = table_turnover(pool);
    pool->eviction->unread_count++;
}

static void forget_unread(struct bc_pool *pool, struct frame *frame)
{
    if (frame->unread) {
        if (frame_state(frame) != FRAME_LOADING) {
            list_remove(&pool->eviction->unread, &frame->link);
        }
        frame->unread = false;
        pool->eviction->unread_count--;
    }
}

void evict_adopt_unread(struct bc_pool *pool, struct frame *frame)
{
    if (frame->unread) {
        forget_unread(pool, frame);
        replacer_record(replacer_of(pool), pool_frame_id(pool, frame), frame->page, ACCESS_SCAN);
    }
}

void evict_touch(struct bc_pool *pool, struct frame *frame, enum access_kind kind)
{
    if (frame_is_wired(frame)) {
        return;
    }
    replacer_record(replacer_of(pool), pool_frame_id(pool, frame), frame->page, kind);
    if (frame->unread) {
        pool->stats.readahead_hits++;
        forget_unread(pool, frame);
        evict_park(pool, frame);
        evict_settle(pool, frame);
    } else if (frame->condemned) {
        dirty_set_condemned(pool, frame, false);
        evict_settle(pool, frame);
    }
}

void evict_record(struct bc_pool *pool, struct frame *frame, enum access_kind kind)
{
    if (pool->eviction->policy.curve != NULL) {
        curve_record(pool->eviction->policy.curve, frame->page, kind);
    }
    evict_touch(pool, frame, kind);
}

/* Parking it instead would make each hit's unpin take the lock. */
void evict_exempt(struct bc_pool *pool, struct frame *frame)
{
    forget_unread(pool, frame);
    replacer_remove(replacer_of(pool), pool_frame_id(pool, frame));
    dirty_set_condemned(pool, frame, false);
    evict_settle(pool, frame);
}

void evict_readmit(struct bc_pool *pool, struct frame *frame)
{
    replacer_record(replacer_of(pool), pool_frame_id(pool, frame), frame->page, ACCESS_LOOKUP);
    replacer_set_evictable(replacer_of(pool), pool_frame_id(pool, frame), !frame_is_parked(frame));
}

void evict_end_load(struct bc_pool *pool, struct frame *frame, bool succeeded)
{
    if (succeeded) {
        frame_set_state(frame, FRAME_CLEAN);
        if (frame->unread) {
            list_append(&pool->eviction->unread, &frame->link);
        }
    } else {
        forget_unread(pool, frame);
        table_remove(pool, frame);
        replacer_remove(replacer_of(pool), pool_frame_id(pool, frame));
        frame_set_state(frame, FRAME_FAILED);
        evict_park(pool, frame);
    }
    evict_settle(pool, frame);
}

/* Frees a frame, leaving it on no list. remembered is what the policy is told was evicted. */
static bool retire(struct bc_pool *pool, struct frame *frame, page_id remembered)
{
    const uint64_t written = frame->written;
    const bool condemned = frame->condemned;

    INVARIANT(frame_state(frame) == FRAME_CLEAN || frame_is_fenced(frame));
    INVARIANT(!frame_is_wired(frame));
    if (frame_pins(frame) > 0) {
        return false;
    }
    /* An unwritten frame is fenced, so it cannot gain a pin and stay after all. */
    dirty_unlist(pool, frame);
    if (!frame_try_free(frame)) {
        return false;
    }
    forget_unread(pool, frame);
    table_remove(pool, frame);
    replacer_evict(replacer_of(pool), pool_frame_id(pool, frame), remembered);
    if (remembered != INVALID_PAGE) {
        pool->eviction->last_written = max_u64(pool->eviction->last_written, written);
        pool->stats.evictions++;
        pool->stats.writebacks += condemned;
    }
    return true;
}

static bool retire_to_free_list(struct bc_pool *pool, struct frame *frame, page_id remembered)
{
    const bool retired = retire(pool, frame, remembered);

    if (retired) {
        table_put_free(pool, frame);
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

uint64_t evict_last_written(const struct bc_pool *pool)
{
    return pool->eviction->last_written;
}

void evict_all_unread(struct bc_pool *pool)
{
    for (const struct link *link = pool->eviction->unread.first, *next; link != NULL; link = next) {
        next = link->next;
        evict_frame(pool, frame_of(link));
    }
}

/* The oldest prefetched frame that nobody has used, freed, or NULL. */
static struct frame *take_unread(struct bc_pool *pool)
{
    while (pool->eviction->unread.first != NULL) {
        struct frame *const frame = frame_of(pool->eviction->unread.first);

        if (retire(pool, frame, frame->page)) {
            return frame;
        }
        evict_touch(pool, frame, ACCESS_REPEAT); /* its first use is under way */
    }
    return NULL;
}

static struct frame *take_victim(struct bc_pool *pool, page_id incoming, bool writes_stall)
{
    for (frame_id id; (id = replacer_victim(replacer_of(pool), incoming)) != INVALID_FRAME;) {
        struct frame *const frame = &pool->frames[id];

        if (frame_state(frame) == FRAME_CLEAN && retire(pool, frame, frame->page)) {
            return frame;
        }
        if (frame_is_unwritten(frame) && frame_pins(frame) == 0 && frame->error == 0) {
            if (pool->config.cleaning && dirty_condemned_count(pool) >= pool->limits.condemned &&
                !writes_stall) {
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
    const struct link *const oldest = pool->eviction->unread.first;

    return oldest != NULL && table_turnover(pool) - frame_of(oldest)->since > pool->config.frames;
}

struct frame *evict_take(struct bc_pool *pool, page_id incoming, bool prefetch, bool writes_stall)
{
    if (prefetch && pool->eviction->unread_count >= pool->limits.unread) {
        return take_unread(pool);
    }
    struct frame *frame =
        incoming == PROVEN_PAGE || has_stale_unread(pool) ? take_unread(pool) : NULL;
    if (frame == NULL) {
        frame = take_victim(pool, prefetch ? INVALID_PAGE : incoming, writes_stall);
    }
    if (frame == NULL && !prefetch && (dirty_condemned_count(pool) == 0 || writes_stall)) {
        frame = take_unread(pool);
    }
    return frame;
}

bool evict_has_victims(const struct bc_pool *pool)
{
    return replacer_size(replacer_of(pool)) > 0 || pool->eviction->unread.count > 0;
}

void evict_check(const struct bc_pool *pool)
{
    const struct replacer *const replacer = replacer_of(pool);
    uint32_t unread = 0;
    uint32_t unread_loaded = 0;
    uint32_t evictable = 0;

    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        const struct frame *const frame = &pool->frames[id];
        const bool tracked = frame_is_in_table(frame) && !frame->unread && !frame_is_wired(frame);

        INVARIANT(replacer_is_tracked(replacer, id) == tracked);
        INVARIANT(replacer_is_evictable(replacer, id) == (tracked && !frame_is_parked(frame)));
        INVARIANT(!frame->condemned || (frame_is_unwritten(frame) && frame_is_parked(frame)));
        /* A parked frame has a reason to be, or nobody would ever release it. */
        INVARIANT(!frame_is_parked(frame) || frame_pins(frame) > 0 || frame_is_fenced(frame) ||
                  frame_state(frame) == FRAME_LOADING || frame->condemned || frame->error != 0);
        INVARIANT(!frame->unread || (frame_is_in_table(frame) && !frame_is_unwritten(frame)));
        unread += frame->unread;
        unread_loaded += frame->unread && frame_state(frame) == FRAME_CLEAN;
        evictable += replacer_is_evictable(replacer, id);
    }
    INVARIANT(unread == pool->eviction->unread_count);
    INVARIANT(unread_loaded == pool->eviction->unread.count);
    INVARIANT(evictable == replacer_size(replacer));
}
