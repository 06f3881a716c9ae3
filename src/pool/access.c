#include "config.h"

#include "pool/access.h"

#include <errno.h>

#include "pool/evict.h"
#include "pool/table.h"

#define ACCESS_STRIPES 32
#define ACCESS_BATCH 316 /* has room for the largest read on top of what pool_catch_up leaves */
#define KIND_SHIFT 30
/* Uses whose memory is on its way while one is applied. */
#define LOOKAHEAD 32

_Static_assert((POOL_MAX_FRAMES - 1) >> KIND_SHIFT == 0, "an access holds a frame and a kind");
_Static_assert(ACCESS_STRIPES <= 32, "pending_stripes has a bit for each");

/* A hit that the replacer has yet to hear of. */
struct access {
    uint32_t frame_and_kind;
    uint32_t generation;
};

struct access_stripe {
    _Alignas(CACHE_LINE) _Atomic bool busy; /* guards the rest; nobody waits for it */
    bool uses_guess;                        /* one of the accesses is a prefetched page's first */
    uint32_t count;
    _Atomic uint64_t hits;
    struct access accesses[ACCESS_BATCH];
};

/* None of it needs the pool's lock. */
struct access_log {
    struct access_stripe stripes[ACCESS_STRIPES];
    _Atomic uint32_t pending_stripes; /* a bit for each that has accesses */
    _Atomic uint32_t used_stripes;    /* and for each that ever had */
    _Atomic uint64_t stray_hits;      /* that found their stripe busy */
};

int access_create(struct bc_pool *pool)
{
    return (pool->accesses = calloc_lines(sizeof *pool->accesses)) != NULL ? 0 : -ENOMEM;
}

void access_destroy(struct bc_pool *pool)
{
    free(pool->accesses);
}

uint64_t access_hits(const struct bc_pool *pool)
{
    uint64_t hits = pool->accesses->stray_hits;

    for (size_t i = 0; i < ACCESS_STRIPES; i++) {
        hits += pool->accesses->stripes[i].hits;
    }
    return hits;
}

static bool try_take(struct access_stripe *stripe)
{
    return !atomic_exchange_explicit(&stripe->busy, true, memory_order_acquire);
}

static void give_back(struct access_stripe *stripe)
{
    atomic_store_explicit(&stripe->busy, false, memory_order_release);
}

static frame_id frame_of_access(struct access access)
{
    return access.frame_and_kind % (1U << KIND_SHIFT);
}

static void apply_batch(struct bc_pool *pool, const struct access_stripe *stripe)
{
    struct replacer *const replacer = evict_policy(pool)->replacer;
    /* The pool may have shrunk since a use was noted, and no longer have that frame. */
    const uint32_t used = table_frames_used(pool);

    for (uint32_t i = 0, expected = 0; i < stripe->count; i++) {
        const struct access access = stripe->accesses[i];
        const frame_id id = frame_of_access(access);

        for (; expected < min_u32(i + LOOKAHEAD, stripe->count); expected++) {
            const frame_id coming = frame_of_access(stripe->accesses[expected]);

            if (coming < used) {
                __builtin_prefetch(&pool->frames[coming]);
                replacer_expect(replacer, coming);
            }
        }
        if (id < used && word_generation(pool->frames[id].word) == access.generation) {
            evict_record(pool, &pool->frames[id],
                         (enum access_kind)(access.frame_and_kind >> KIND_SHIFT));
        }
    }
}

void access_drain(struct bc_pool *pool)
{
    for (uint32_t pending = pool->accesses->pending_stripes; pending != 0; pending &= pending - 1) {
        const int index = __builtin_ctz(pending);
        struct access_stripe *const stripe = &pool->accesses->stripes[index];

        if (try_take(stripe)) {
            apply_batch(pool, stripe);
            stripe->count = 0;
            atomic_fetch_and(&pool->accesses->pending_stripes, ~(UINT32_C(1) << index));
            give_back(stripe);
        }
    }
}

static void empty_stripe(struct bc_pool *pool, uint32_t index)
{
    struct access_stripe *const stripe = &pool->accesses->stripes[index];
    const bool exact = !pool->config.cleaning && pool->accesses->used_stripes == UINT32_C(1)
                                                                                     << index;
    /* First uses take the read-ahead off the books, so they are not dropped. */
    if ((exact || stripe->uses_guess ? pthread_mutex_lock : pthread_mutex_trylock)(&pool->lock) ==
        0) {
        apply_batch(pool, stripe);
        pthread_mutex_unlock(&pool->lock);
    }
    stripe->count = 0;
}

void pool_catch_up(struct bc_pool *pool)
{
    const uint32_t index = thread_number() % ACCESS_STRIPES;
    struct access_stripe *const stripe = &pool->accesses->stripes[index];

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
    struct access_stripe *const stripe = &pool->accesses->stripes[index];

    if (!try_take(stripe)) {
        atomic_fetch_add_explicit(&pool->accesses->stray_hits, 1, memory_order_relaxed);
        return;
    }
    atomic_store_explicit(&stripe->hits,
                          atomic_load_explicit(&stripe->hits, memory_order_relaxed) + 1,
                          memory_order_relaxed);
    if (stripe->count == 0 && (pool->accesses->pending_stripes >> index & 1) == 0) {
        atomic_fetch_or(&pool->accesses->pending_stripes, UINT32_C(1) << index);
        if ((pool->accesses->used_stripes >> index & 1) == 0) {
            atomic_fetch_or(&pool->accesses->used_stripes, UINT32_C(1) << index);
        }
    }
    stripe->uses_guess = (stripe->count > 0 && stripe->uses_guess) || frame_seems_unread(frame);
    stripe->accesses[stripe->count++] = (struct access){
        .frame_and_kind = pool_frame_id(pool, frame) | (uint32_t)kind << KIND_SHIFT,
        .generation = word_generation(frame->word),
    };
    if (stripe->count == ACCESS_BATCH) {
        empty_stripe(pool, index);
    }
    give_back(stripe);
}
