#include "config.h"

#include "base/histogram.h"

void histogram_read(const struct live_histogram *live, struct histogram *copy)
{
    copy->sum = live->sum;
    for (uint32_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        copy->buckets[i] = live->buckets[i];
    }
}

void histogram_merge(struct histogram *histogram, const struct histogram *other)
{
    histogram->sum += other->sum;
    for (uint32_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        histogram->buckets[i] += other->buckets[i];
    }
}

void histogram_subtract(struct histogram *histogram, const struct histogram *earlier)
{
    histogram->sum -= earlier->sum;
    for (uint32_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        histogram->buckets[i] -= earlier->buckets[i];
    }
}

uint64_t histogram_bucket_start(uint32_t bucket)
{
    const uint32_t shift = bucket < HISTOGRAM_STEPS ? 0 : bucket / HISTOGRAM_STEPS - 1;

    return (uint64_t)(bucket - shift * HISTOGRAM_STEPS) << (shift + HISTOGRAM_UNIT_BITS);
}

uint64_t histogram_count_below(const struct histogram *histogram, uint32_t bucket)
{
    uint64_t count = 0;

    for (uint32_t i = 0; i < bucket; i++) {
        count += histogram->buckets[i];
    }
    return count;
}

uint64_t histogram_quantile(const struct histogram *histogram, uint32_t thousandths)
{
    const uint64_t count = histogram_count(histogram);
    const uint64_t rank = count / 1000 * thousandths + (count % 1000 * thousandths + 999) / 1000;
    uint64_t seen = 0;

    for (uint32_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        seen += histogram->buckets[i];
        if (seen > 0 && seen >= rank) {
            return (histogram_bucket_start(i) + histogram_bucket_start(i + 1)) / 2;
        }
    }
    return 0;
}
