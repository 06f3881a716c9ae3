/*
 * A reader-writer latch in one word. All zeros is a free latch. Unlike pthread_rwlock_t it needs
 * no initialisation, which lets frames stay untouched until they are used, and any thread may
 * release it, which lets guards move. Readers are preferred, so a thread may share a latch twice.
 */
#ifndef BASE_LATCH_H
#define BASE_LATCH_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct latch {
    _Atomic uint32_t word; /* the two flags, and the number of readers */
};

#define LATCH_WRITER (UINT32_C(1) << 31)
#define LATCH_SLEEPERS (UINT32_C(1) << 30)

/* Returns once none of the bits in busy was seen set, or early. */
void latch_wait(struct latch *latch, uint32_t busy);
void latch_wake(struct latch *latch);

static inline bool latch_try(struct latch *latch, uint32_t busy, uint32_t share)
{
    uint32_t word = atomic_load_explicit(&latch->word, memory_order_relaxed);

    while ((word & busy) == 0) {
        if (atomic_compare_exchange_weak(&latch->word, &word, word + share)) {
            return true;
        }
    }
    return false;
}

static inline void latch_release(struct latch *latch, uint32_t share)
{
    if (atomic_fetch_sub(&latch->word, share) == (LATCH_SLEEPERS | share)) {
        latch_wake(latch);
    }
}

static inline uint32_t latch_holders(const struct latch *latch)
{
    const uint32_t word = latch->word & ~LATCH_SLEEPERS;

    return word == LATCH_WRITER ? 1 : word;
}

static inline bool latch_try_shared(struct latch *latch)
{
    return latch_try(latch, LATCH_WRITER, 1);
}

static inline void latch_shared(struct latch *latch)
{
    while (!latch_try_shared(latch)) {
        latch_wait(latch, LATCH_WRITER);
    }
}

static inline void latch_exclusive(struct latch *latch)
{
    while (!latch_try(latch, ~LATCH_SLEEPERS, LATCH_WRITER)) {
        latch_wait(latch, ~LATCH_SLEEPERS);
    }
}

static inline void latch_release_shared(struct latch *latch)
{
    latch_release(latch, 1);
}

static inline void latch_release_exclusive(struct latch *latch)
{
    latch_release(latch, LATCH_WRITER);
}

#endif
