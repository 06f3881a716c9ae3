/* Pages that were evicted and are still remembered: a few queues, with a common index by page. */
#ifndef POLICY_GHOSTS_H
#define POLICY_GHOSTS_H

#include "base/page.h"

#define GHOST_QUEUES 3

struct ghost {
    page_id page;
    uint64_t note : 62; /* the policy's */
    uint64_t queue : 2;
    uint32_t serial; /* its queue's count of additions when it was added */
    uint32_t older;  /* these three count from 1, so that 0 is none */
    uint32_t newer;
    uint32_t same_hash;
};

struct ghost_queue {
    uint32_t oldest;
    uint32_t newest;
    uint32_t count;
    uint32_t additions;
};

struct ghosts {
    struct ghost *all;
    uint32_t *by_hash;
    uint32_t capacity;
    uint32_t used;
    uint32_t spare; /* a chain through same_hash */
    struct ghost_queue queues[GHOST_QUEUES];
};

int ghosts_init(struct ghosts *ghosts, uint32_t capacity);

/* Accepts ghosts that are all zeros, or whose ghosts_init failed. */
void ghosts_destroy(struct ghosts *ghosts);

/* Valid until the next change. */
struct ghost *ghosts_find(const struct ghosts *ghosts, page_id page);

/* For a page that is not among them. If they are full, the oldest of the longest queue goes. */
void ghosts_add(struct ghosts *ghosts, uint32_t queue, page_id page, uint64_t note);

void ghosts_remove(struct ghosts *ghosts, struct ghost *ghost);

/* The queue must not be empty. */
void ghosts_remove_oldest(struct ghosts *ghosts, uint32_t queue);

/* How many have been added to the ghost's queue after it. */
static inline uint32_t ghost_age(const struct ghosts *ghosts, const struct ghost *ghost)
{
    return ghosts->queues[ghost->queue].additions - ghost->serial;
}

#endif
