/* Estimates how many different pages it was given, to about 1%: HyperLogLog (Flajolet, 2007). */
#ifndef REPLAY_HYPERLOGLOG_H
#define REPLAY_HYPERLOGLOG_H

#include "base/page.h"

#define HYPERLOGLOG_BITS 14

/* Starts as all zeros. */
struct hyperloglog {
    uint8_t ranks[1U << HYPERLOGLOG_BITS];
};

void hyperloglog_add(struct hyperloglog *counter, page_id page);
uint64_t hyperloglog_estimate(const struct hyperloglog *counter);

#endif
