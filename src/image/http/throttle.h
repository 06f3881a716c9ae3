/*
 * How hard to press a server: how many requests at once, how long to wait for each, and how long
 * between two tries. The user says what time it is.
 *
 * Each failure lowers the window to what is still in flight, and each success raises it by one. If
 * a request was turned away while others were being served, the server has a limit, and the window
 * passes that only slowly. A server that leaves the excess unanswered makes each try cost a stall,
 * so its limit is kept to for much longer.
 */
#ifndef IMAGE_HTTP_THROTTLE_H
#define IMAGE_HTTP_THROTTLE_H

#include <stdbool.h>
#include <stdint.h>

struct throttle {
    uint64_t timeout;
    uint32_t most;
    uint32_t window;       /* requests that may be in flight */
    uint64_t crowded_at;   /* when a request was last turned away, or 0 */
    uint32_t limit;        /* the server's */
    uint64_t limit_at;     /* when that was seen, or 0 */
    uint64_t successes;    /* since then */
    uint32_t silent_limit; /* that of such a server, or 0 */
    uint64_t ignored_at;
    uint64_t slowest; /* of the recent waits for an answer to begin */
};

struct throttle throttle_create(uint32_t most, uint64_t timeout);

void throttle_note_success(struct throttle *throttle, uint64_t started_at, uint64_t answered_at,
                           uint64_t now);
/* in_flight leaves out the one that has failed. */
void throttle_note_failure(struct throttle *throttle, uint32_t in_flight, bool crowded,
                           uint64_t now);

/* A new connection, made while so many others were busy, was ignored while they were served. */
void throttle_note_ignored(struct throttle *throttle, uint32_t others, uint64_t now);
/* Or it was served too. */
void throttle_note_accepted(struct throttle *throttle, uint32_t others);

/* How long a request may be silent, if so many before it were given up for that. */
uint64_t throttle_silence_limit(const struct throttle *throttle, uint32_t silences);

/* The pause after so many failures, from 1, with jitter. */
uint64_t throttle_back_off(const struct throttle *throttle, uint32_t failures, uint64_t now);

#endif
