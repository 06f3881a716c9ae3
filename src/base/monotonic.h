/* Time, in nanoseconds on the monotonic clock. */
#ifndef BASE_MONOTONIC_H
#define BASE_MONOTONIC_H

#include <stdint.h>
#include <time.h>

#define MICROSECOND UINT64_C(1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

static inline uint64_t monotonic_read(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

static inline uint64_t monotonic_now(void)
{
    return monotonic_read(CLOCK_MONOTONIC);
}

/* Cheaper, and up to one timer tick behind. */
static inline uint64_t monotonic_coarse(void)
{
    return monotonic_read(CLOCK_MONOTONIC_COARSE);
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
