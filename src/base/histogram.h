/*
 * Histograms of durations. Each doubling is cut into eight buckets, from 128 ns to 275 s, so a
 * bucket's middle is within about 6% of anything in it. Below that range they are 16 ns wide, and
 * the last one takes all above it. Releases exchange histograms, so the buckets never change.
 */
#ifndef BASE_HISTOGRAM_H
#define BASE_HISTOGRAM_H

#include <stdatomic.h>
#include <stdint.h>

#define HISTOGRAM_BUCKETS 256
#define HISTOGRAM_STEP_BITS 3
#define HISTOGRAM_STEPS (1U << HISTOGRAM_STEP_BITS) /* buckets to a doubling */
#define HISTOGRAM_UNIT_BITS 4

/* All times are in nanoseconds. */
struct histogram {
    uint64_t sum;
    uint64_t buckets[HISTOGRAM_BUCKETS];
};

/* One that any thread may add to, without a lock. All zeros is an empty one. */
struct live_histogram {
    _Atomic uint64_t sum;
    _Atomic uint64_t buckets[HISTOGRAM_BUCKETS];
};

static inline uint32_t histogram_bucket_of(uint64_t duration)
{
    const uint64_t units = duration >> HISTOGRAM_UNIT_BITS;
    const uint32_t shift =
        (uint32_t)(63 - HISTOGRAM_STEP_BITS - __builtin_clzll(units | HISTOGRAM_STEPS));
    const uint32_t bucket = shift * HISTOGRAM_STEPS + (uint32_t)(units >> shift);

    return bucket < HISTOGRAM_BUCKETS ? bucket : HISTOGRAM_BUCKETS - 1;
}

static inline void histogram_add(struct live_histogram *live, uint64_t duration)
{
    atomic_fetch_add_explicit(&live->buckets[histogram_bucket_of(duration)], 1,
                              memory_order_relaxed);
    atomic_fetch_add_explicit(&live->sum, duration, memory_order_relaxed);
}

/* A duration that is being added may be in the copy's buckets and not yet in its sum. */
void histogram_read(const struct live_histogram *live, struct histogram *copy);

void histogram_merge(struct histogram *histogram, const struct histogram *other);

/* Leaves what was added since an earlier copy. */
void histogram_subtract(struct histogram *histogram, const struct histogram *earlier);

/* The shortest duration of a bucket, which may also be the one after the last. */
uint64_t histogram_bucket_start(uint32_t bucket);

/* How many durations are in the buckets before this one. */
uint64_t histogram_count_below(const struct histogram *histogram, uint32_t bucket);

static inline uint64_t histogram_count(const struct histogram *histogram)
{
    return histogram_count_below(histogram, HISTOGRAM_BUCKETS);
}

/* The duration that so many thousandths of all do not exceed, or 0 if there is none. */
uint64_t histogram_quantile(const struct histogram *histogram, uint32_t thousandths);

#endif
