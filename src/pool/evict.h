/*
 * Eviction: which page goes next.
 *
 * Pins are taken without the lock, so the replacer learns of them late: a victim that turns out to
 * be in use is parked, and comes back when it no longer is. A dirty victim is condemned, and freed
 * when its write ends, unless it has been used again by then.
 */
#ifndef POOL_EVICT_H
#define POOL_EVICT_H

#include "pool/internal.h"

/* What a size and a policy need. These two functions need no lock. */
struct policy_state {
    struct replacer *replacer;
    struct curve *curve; /* or NULL */
};

int policy_state_create(struct policy_state *state, const struct pool_config *config);
void policy_state_destroy(const struct policy_state *state);

int evict_create(struct bc_pool *pool);
void evict_destroy(struct bc_pool *pool);
void evict_check(const struct bc_pool *pool);

/* For what only reads the policy's state, or ranks its pages. */
const struct policy_state *evict_policy(const struct bc_pool *pool);
/* Exchanges the two states. The new one hears of the ranked pages, in that order. */
void evict_swap_policy(struct bc_pool *pool, struct policy_state *state, const struct ranked *ranks,
                       uint32_t count);

/* Tells the policy of a use. evict_record also tells the miss-ratio curve. */
void evict_touch(struct bc_pool *pool, struct frame *frame, enum access_kind kind);
void evict_record(struct bc_pool *pool, struct frame *frame, enum access_kind kind);

/* Evicts a page and returns its frame, on no list; or NULL. It never waits. */
struct frame *evict_take(struct bc_pool *pool, page_id incoming, bool prefetch, bool writes_stall);
bool evict_has_victims(const struct bc_pool *pool);

/* Each frees a frame that has no pins and no I/O, and otherwise returns false. */
bool evict_frame(struct bc_pool *pool, struct frame *frame);
bool evict_discard(struct bc_pool *pool, struct frame *frame); /* no eviction: it is unwanted */
/* The latest frame->written of any page that was evicted. */
uint64_t evict_last_written(const struct bc_pool *pool);

/* Holds a frame back from eviction until evict_settle finds no more reason to. */
void evict_park(struct bc_pool *pool, struct frame *frame);
void evict_settle(struct bc_pool *pool, struct frame *frame);
void evict_unpin(struct bc_pool *pool, struct frame *frame);

/* A prefetched frame stays outside the policy until its first use, or until it is adopted. */
void evict_add_unread(struct bc_pool *pool, struct frame *frame);
void evict_adopt_unread(struct bc_pool *pool, struct frame *frame);
void evict_all_unread(struct bc_pool *pool);

/* For a frame that has just got its first wire, and for one that has just lost its last. */
void evict_exempt(struct bc_pool *pool, struct frame *frame);
void evict_readmit(struct bc_pool *pool, struct frame *frame);

/* After a failed load the page leaves the pool, and its frame is freed once it has no pins. */
void evict_end_load(struct bc_pool *pool, struct frame *frame, bool succeeded);

#endif
