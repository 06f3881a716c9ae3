/* A line on standard error that shows how far a long job is. Only a terminal gets it. */
#ifndef BASE_PROGRESS_H
#define BASE_PROGRESS_H

#include <stdbool.h>
#include <stdint.h>

#include "base/monotonic.h"

struct progress {
    uint64_t due; /* when to draw next, or NEVER */
    uint64_t began;
    bool visible;
};

#define PROGRESS_INTERVAL (SECOND / 4)

/* Until a program has called this, no line is ever due: the library prints nothing. */
void progress_allow(void);

/* The first is for a job whose results follow, and stays out of their way for a second. */
struct progress progress_start(void);
struct progress progress_start_now(void);

struct progress_text {
    char text[32];
};

/* Such as ", 40%, 12s left". The time is told once a second has shown the pace. */
struct progress_text progress_describe(const struct progress *progress, double share);

/* Cheap unless it is time to draw. share is from 0 to 1, or negative if it is unknown. */
__attribute__((format(printf, 3, 4))) void progress_print(struct progress *progress, double share,
                                                          const char *format, ...);

/* The same for a trace. */
void progress_show(struct progress *progress, const char *activity, uint64_t accesses,
                   double share);

/* To be called before anything else is printed. */
void progress_clear(struct progress *progress);

#endif
