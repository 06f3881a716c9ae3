/*
 * The link to an image, in one direction: its delay and rate, and how much is worth having in
 * flight. As in TCP's BBR, the delay is the shortest recent one and the rate the best recent one.
 * The user does the locking, and says what time it is. All zeros is a link that is not yet known.
 */
#ifndef SCHED_LINK_H
#define SCHED_LINK_H

#include "store/store.h"

struct link_model {
    uint64_t delay;
    uint64_t period_delay; /* the shortest since period_start, which becomes delay at its end */
    uint64_t period_start;
    bool probed; /* in this period, a small request has had the link to itself */

    uint64_t rate;
    uint64_t rate_since;
    uint64_t next_rate; /* the best since then while the window was full */
    bool saturated;

    uint64_t delivered; /* bytes, ever */
    uint64_t paced;     /* bytes in flight that count against the window */
    uint64_t ended_at;  /* the last time that a request ended */
};

/* What a request in flight remembers. bytes is 0 once it has ended. */
struct link_sample {
    uint64_t bytes;
    uint64_t sent_at;
    uint64_t delivered;
    bool paced;
    bool probe;
    bool fills_window;
};

/* How many pages the next paced request may have; 0 if it must wait for one to end. */
uint32_t link_allowance(const struct link_model *link, uint64_t now);

struct link_sample link_send(struct link_model *link, uint64_t bytes, bool paced, uint64_t now);
void link_end(struct link_model *link, struct link_sample *sample, bool succeeded, uint64_t now);

struct store_link link_describe(const struct link_model *link);

#endif
