/*
 * Time, in nanoseconds on the monotonic clock, less the pauses that pause.h has noticed. The
 * kernel's clock is ahead by those, so wait with wait_until, or for a span.
 */
#ifndef BASE_MONOTONIC_H
#define BASE_MONOTONIC_H

#include <stdatomic.h>
#include <stdint.h>
#include <time.h>

#include "base/util.h"

#define MICROSECOND UINT64_C(1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

/* Only pause.c changes these. */
extern _Atomic uint64_t monotonic_paused; /* the sum of the pauses */
extern _Atomic uint64_t monotonic_limit;  /* where the clock stands still, or NEVER */

static inline uint64_t monotonic_read(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

static inline uint64_t monotonic_without_pauses(clockid_t clock)
{
    for (;;) {
        const uint64_t paused = monotonic_paused;
        const uint64_t time = monotonic_read(clock);
        const uint64_t limit = monotonic_limit;

        /* Otherwise there was a pause in between, which the time may or may not include. */
        if (paused == monotonic_paused) {
            return min_u64(time - paused, limit);
        }
    }
}

static inline uint64_t monotonic_now(void)
{
    return monotonic_without_pauses(CLOCK_MONOTONIC);
}

/* Cheaper, and up to one timer tick behind. */
static inline uint64_t monotonic_coarse(void)
{
    return monotonic_without_pauses(CLOCK_MONOTONIC_COARSE);
}

static inline struct timespec monotonic_timespec(uint64_t nanoseconds)
{
    return (struct timespec){(time_t)(nanoseconds / SECOND), (long)(nanoseconds % SECOND)};
}

static inline void monotonic_sleep(uint64_t nanoseconds)
{
    const struct timespec span = monotonic_timespec(nanoseconds);

    nanosleep(&span, NULL);
}

#endif
