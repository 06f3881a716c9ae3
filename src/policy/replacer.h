/*
 * Replacers: the policies that pick which frame to evict. The pool's lock serialises all calls.
 *
 * A frame is tracked from its first recorded access until it is evicted or removed. It starts out
 * not evictable. Eviction has two steps, because the pool may find a candidate pinned or dirty:
 * replacer_victim names one, and replacer_evict says that it is gone.
 */
#ifndef POLICY_REPLACER_H
#define POLICY_REPLACER_H

#include <stdbool.h>
#include <stdint.h>

#include "base/page.h"

#define REPLACER_DEFAULT_K 2
#define REPLACER_MAX_K 64

/* As the incoming page: one of a series of proven pages, which should not displace each other. */
#define PROVEN_PAGE (INVALID_PAGE - 1)

enum access_kind {
    ACCESS_LOOKUP,
    ACCESS_SCAN,   /* part of a sequential stream */
    ACCESS_REPEAT, /* continues the previous use of the page; not passed on to the policy */
    ACCESS_PROVEN  /* the page is known to be wanted, and counts as one that is used often */
};

struct policy_config {
    uint32_t frames;
    uint32_t k;
    /* For policy_opt: for each access, the number of the next one to its page, or UINT64_MAX. */
    const uint64_t *next_use;
};

struct replacer;

/* One policy. To add one, write its table and list it in replacer.c. */
struct policy {
    const char *name;
    /* Returns the policy's state, with a zeroed struct replacer inside, or NULL. */
    struct replacer *(*create)(const struct policy_config *config);
    void (*destroy)(struct replacer *replacer);
    void (*record)(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind);
    /* Optional: starts fetching the memory that recording a use of the frame will touch. */
    void (*expect)(struct replacer *replacer, frame_id frame);
    /* Called after replacer_is_evictable has changed for the frame. */
    void (*set_evictable)(struct replacer *replacer, frame_id frame, bool evictable);
    /* Called only if some frame is evictable. */
    frame_id (*victim)(struct replacer *replacer, page_id incoming);
    /* evicted is the page that a policy may remember, or INVALID_PAGE after a removal. */
    void (*forget)(struct replacer *replacer, frame_id frame, page_id evicted);
    uint32_t (*next_victims)(struct replacer *replacer, frame_id *victims, uint32_t limit);
    /* Optional: true if the policy protects the frame's page, as one that is used often. */
    bool (*is_proven)(const struct replacer *replacer, frame_id frame);
};

enum replacer_status {
    REPLACER_UNTRACKED,
    REPLACER_HELD,
    REPLACER_EVICTABLE
};

struct replacer {
    const struct policy *policy;
    uint32_t frames;
    uint32_t evictable_count;
    uint8_t *status; /* an enum replacer_status for each frame */
};

extern const struct policy policy_adaptive;
extern const struct policy policy_arc;
extern const struct policy policy_clock;
extern const struct policy policy_lru;
extern const struct policy policy_lru_k;
extern const struct policy policy_opt; /* not among the names: it needs next_use */

/* The policies' names, the default first; ends with NULL. */
const char *const *policy_names(void);

/* The named policy, the default one for NULL, or NULL if there is none of that name. */
const struct policy *policy_find(const char *name);

/* NULL if memory is short. No later call allocates. */
struct replacer *replacer_create(const struct policy *policy, const struct policy_config *config);
void replacer_destroy(struct replacer *replacer);

void replacer_record(struct replacer *replacer, frame_id frame, page_id page,
                     enum access_kind kind);

/* Does nothing to a frame that is not tracked. */
void replacer_set_evictable(struct replacer *replacer, frame_id frame, bool evictable);

/* The frame that should make room for the incoming page, or INVALID_FRAME if none is evictable. */
frame_id replacer_victim(struct replacer *replacer, page_id incoming);

/* Both end a frame's tracking, if any, and erase its history. */
void replacer_evict(struct replacer *replacer, frame_id frame, page_id page);
void replacer_remove(struct replacer *replacer, frame_id frame);

/* A forecast of the next victims, soonest first. It changes no later decision. */
uint32_t replacer_next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit);

struct ranked {
    frame_id frame;
    bool proven;
};

/*
 * Removes every tracked frame, and lists them in the order in which they would have been evicted.
 * ranks has room for all frames. Returns their number.
 */
uint32_t replacer_drain(struct replacer *replacer, struct ranked *ranks);

/* Before a batch of uses is recorded, this lets their cache misses overlap. It changes nothing. */
static inline void replacer_expect(struct replacer *replacer, frame_id frame)
{
    if (replacer->policy->expect != NULL) {
        replacer->policy->expect(replacer, frame);
    }
}

static inline uint32_t replacer_size(const struct replacer *replacer)
{
    return replacer->evictable_count;
}

/* Still false while a policy is told of the frame's first access. */
static inline bool replacer_is_tracked(const struct replacer *replacer, frame_id frame)
{
    return replacer->status[frame] != REPLACER_UNTRACKED;
}

static inline bool replacer_is_evictable(const struct replacer *replacer, frame_id frame)
{
    return replacer->status[frame] == REPLACER_EVICTABLE;
}

#endif
