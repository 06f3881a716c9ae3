/*
 * A policy's miss ratio at several cache sizes, estimated in fixed memory by miniature simulations
 * (Waldspurger and others, USENIX ATC 2017): a cache that is a fraction of the size sees the same
 * fraction of the pages, picked by their hash. The user does the locking.
 */
#ifndef POLICY_CURVE_H
#define POLICY_CURVE_H

#include "policy/replacer.h"

/* From an eighth of the real size to eight times it, doubling. */
#define CURVE_POINTS 7
#define CURVE_OWN_POINT 3

struct curve_estimate {
    uint64_t sampled; /* accesses that any of the simulations saw */
    struct {
        uint64_t frames;
        double miss_ratio;
    } points[CURVE_POINTS];
};

struct curve;

/* The real cache has at least 8 frames. NULL if memory is short. */
struct curve *curve_create(const struct policy *policy, const struct policy_config *config);
void curve_destroy(struct curve *curve); /* accepts NULL */

void curve_record(struct curve *curve, page_id page, enum access_kind kind);
void curve_reset(struct curve *curve); /* the counts; the simulated caches stay as they are */
void curve_read(struct curve *curve, struct curve_estimate *estimate);

#endif
