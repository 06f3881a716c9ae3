/*
 * Taking requests from the kernel. Waking a sleeping thread costs more than serving a hit, so a
 * busy mount polls for the next request for a moment before it sleeps. One thread at a time.
 */
#ifndef FUSE_RECEIVER_H
#define FUSE_RECEIVER_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct receiver {
    int device;
    bool blocking;    /* the device's present mode */
    uint64_t spin;    /* the setting under which pause and penalty were learned */
    uint32_t pause;   /* requests to go until it polls again */
    uint32_t penalty; /* grows with polls that found nothing, and shrinks with the others */
    int load;         /* /proc/loadavg, or -1 */
    int uptime;       /* /proc/uptime, or -1 */
    uint32_t processors;
    bool may_be_helped;    /* the process may run on more than one */
    uint32_t crowding;     /* grows while more threads want to run than there are processors */
    uint64_t next_look;    /* at the load */
    uint64_t behind_since; /* requests have been waiting at each look since then; or 0 */
    uint64_t idle_then;    /* the processors' idle time at that moment */
    uint64_t turn_ends;    /* for a helper */
};

void receiver_init(struct receiver *receiver, int device);
void receiver_destroy(struct receiver *receiver);

/*
 * The length of the next request, or a negative errno: -EINTR after a signal, -ENODEV at the end.
 * It polls for up to spin nanoseconds. While helpers read the device, that stays non-blocking.
 */
ssize_t receiver_next(struct receiver *receiver, uint64_t spin, bool has_helpers, uint8_t *buffer,
                      size_t capacity);

/* True if a request is waiting in the kernel. */
bool receiver_has_backlog(const struct receiver *receiver);

/* Between two requests. True if a helper would pay; the device is then ready for one. */
bool receiver_wants_help(struct receiver *receiver);

/* A helper's view of the same device, which needs no destroying. */
struct receiver receiver_for_helper(const struct receiver *receiver);

/* Not positive once the helper has had nothing to do for a moment, or its turn is over. */
ssize_t receiver_next_to_help(struct receiver *receiver, uint8_t *buffer, size_t capacity);

#endif
