#include "config.h"

#include "replay/hyperloglog.h"

#include <math.h>

#include "base/util.h"

void hyperloglog_add(struct hyperloglog *counter, page_id page)
{
    /* The mix leaves 0 as it is, and page 0 would look like a very rare event. */
    const uint64_t hash = mix_u64(~page);
    uint8_t *const kept = &counter->ranks[hash >> (64 - HYPERLOGLOG_BITS)];
    const uint8_t rank = (uint8_t)(__builtin_clzll(hash << HYPERLOGLOG_BITS | 1) + 1);

    *kept = rank > *kept ? rank : *kept;
}

uint64_t hyperloglog_estimate(const struct hyperloglog *counter)
{
    const double cells = 1U << HYPERLOGLOG_BITS;
    double sum = 0;
    double empty = 0;

    for (size_t i = 0; i < sizeof counter->ranks; i++) {
        sum += ldexp(1, -counter->ranks[i]);
        empty += counter->ranks[i] == 0;
    }
    const double estimate = 0.7213 / (1 + 1.079 / cells) * cells * cells / sum;
    /* While many cells are empty, their number says more. */
    return (uint64_t)llround(estimate <= 2.5 * cells && empty > 0 ? cells * log(cells / empty)
                                                                  : estimate);
}
