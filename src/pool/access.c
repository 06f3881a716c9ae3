/*
 * Hits reach the replacer in batches, so that a hit takes no lock and writes no shared line. All
 * batches are applied before each eviction. If a batch is full and the lock is taken, the replacer
 * goes without it, unless one thread has a pool without cleaning to itself: its results are exact.
 */
#include "config.h"

#include "pool/internal.h"

#define KIND_SHIFT 30
/* Uses whose memory is on its way while one is applied. */
#define LOOKAHEAD 32

_Static_assert((POOL_MAX_FRAMES - 1) >> KIND_SHIFT == 0, "an access holds a frame and a kind");
_Static_assert(ACCESS_STRIPES <= 32, "pending_stripes has a bit for each");

void access_apply(struct bc_pool *pool, struct frame *frame, enum access_kind kind)
{
    replacer_record(pool->replacer, pool_frame_id(pool, frame), frame->page, kind);
    if (frame->unread) {
        pool->stats.readahead_hits++;
        evict_forget_unread(pool, frame);
        evict_park(pool, frame);
        evict_settle(pool, frame);
    } else if (frame->condemned) {
        dirty_set_condemned(pool, frame, false);
        evict_settle(pool, frame);
    }
}

void access_record(struct bc_pool *pool, struct frame *frame, enum access_kind kind)
{
    if (pool->curve != NULL) {
        curve_record(pool->curve, frame->page, kind);
    }
    access_apply(pool, frame, kind);
}

static bool try_take(struct access_stripe *stripe)
{
    return !atomic_exchange_explicit(&stripe->busy, true, memory_order_acquire);
}

static void give_back(struct access_stripe *stripe)
{
    atomic_store_explicit(&stripe->busy, false, memory_order_release);
}

/* NULL if the pool has shrunk since the use was noted, and no longer has that frame. */
static struct frame *frame_of_access(const struct bc_pool *pool, struct access access)
{
    const frame_id id = access.frame_and_kind % (1U << KIND_SHIFT);

    return id < pool->frames_used ? &pool->frames[id] : NULL;
}

static void apply_batch(struct bc_pool *pool, const struct access_stripe *stripe)
{
    for (uint32_t i = 0, expected = 0; i < stripe->count; i++) {
        const struct access access = stripe->accesses[i];
        struct frame *const frame = frame_of_access(pool, access);

        for (; expected < min_u32(i + LOOKAHEAD, stripe->count); expected++) {
            const struct frame *const coming = frame_of_access(pool, stripe->accesses[expected]);

            if (coming != NULL) {
                __builtin_prefetch(coming);
                replacer_expect(pool->replacer, pool_frame_id(pool, coming));
            }
        }
        if (frame != NULL && word_generation(frame->word) == access.generation) {
            access_record(pool, frame, (enum access_kind)(access.frame_and_kind >> KIND_SHIFT));
        }
    }
}

void access_drain(struct bc_pool *pool)
{
    for (uint32_t pending = pool->pending_stripes; pending != 0; pending &= pending - 1) {
        const int index = __builtin_ctz(pending);
        struct access_stripe *const stripe = &pool->stripes[index];

        if (try_take(stripe)) {
            apply_batch(pool, stripe);
            stripe->count = 0;
            atomic_fetch_and(&pool->pending_stripes, ~(UINT32_C(1) << index));
            give_back(stripe);
        }
    }
}

static void empty_stripe(struct bc_pool *pool, uint32_t index)
{
    struct access_stripe *const stripe = &pool->stripes[index];
    const bool exact = !pool->config.cleaning && pool->used_stripes == UINT32_C(1) << index;
    /* A stream's uses take its read-ahead off the books, so they are not dropped. */
    const bool streams =
        stripe->accesses[stripe->count - 1].frame_and_kind >> KIND_SHIFT == ACCESS_SCAN;

    if ((exact || streams ? pthread_mutex_lock : pthread_mutex_trylock)(&pool->lock) == 0) {
        apply_batch(pool, stripe);
        pthread_mutex_unlock(&pool->lock);
    }
    stripe->count = 0;
}

void pool_catch_up(struct bc_pool *pool)
{
    const uint32_t index = thread_number() % ACCESS_STRIPES;
    struct access_stripe *const stripe = &pool->stripes[index];

    if (try_take(stripe)) {
        if (stripe->count >= ACCESS_BATCH - POOL_MAX_BATCH) {
            empty_stripe(pool, index);
        }
        give_back(stripe);
    }
}

void access_note(struct bc_pool *pool, struct frame *frame, enum access_kind kind)
{
    const uint32_t index = thread_number() % ACCESS_STRIPES;
    struct access_stripe *const stripe = &pool->stripes[index];

    if (!try_take(stripe)) {
        atomic_fetch_add_explicit(&pool->stray_hits, 1, memory_order_relaxed);
        return;
    }
    atomic_store_explicit(&stripe->hits,
                          atomic_load_explicit(&stripe->hits, memory_order_relaxed) + 1,
                          memory_order_relaxed);
    if (stripe->count == 0 && (pool->pending_stripes >> index & 1) == 0) {
        atomic_fetch_or(&pool->pending_stripes, UINT32_C(1) << index);
        if ((pool->used_stripes >> index & 1) == 0) {
            atomic_fetch_or(&pool->used_stripes, UINT32_C(1) << index);
        }
    }
    stripe->accesses[stripe->count++] = (struct access){
        .frame_and_kind = pool_frame_id(pool, frame) | (uint32_t)kind << KIND_SHIFT,
        .generation = word_generation(frame->word),
    };
    if (stripe->count == ACCESS_BATCH) {
        empty_stripe(pool, index);
    }
    give_back(stripe);
}
