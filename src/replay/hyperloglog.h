/* Estimates how many different pages it was given, to about 1%: HyperLogLog (Flajolet, 2007). */
#ifndef REPLAY_HYPERLOGLOG_H
#define REPLAY_HYPERLOGLOG_H

#include "base/page.h"

#define SKETCH_BITS 14

/* Starts as all zeros. */
struct sketch {
    uint8_t ranks[1U << SKETCH_BITS];
};

void sketch_add(struct sketch *sketch, page_id page);
uint64_t sketch_estimate(const struct sketch *sketch);

#endif
