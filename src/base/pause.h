/*
 * Noticing that the process was stopped, by a signal, a freezer or a debugger, and taking that time
 * off the clock of monotonic.h. While a watch is on, a thread ticks, and the clock runs no more
 * than a quarter of a second past its last tick. While all are off, nothing wakes up.
 */
#ifndef BASE_PAUSE_H
#define BASE_PAUSE_H

#include <stdbool.h>

/* There is one clock, so all the watches of a process share one thread. */
struct pause_watch {
    bool started;
    unsigned holds; /* it is on while there are any */
};

/* Sets up a zeroed watch, which is off. */
int pause_watch_start(struct pause_watch *watch);
/* Accepts one that is zeroed, that failed to start, or that is on. */
void pause_watch_stop(struct pause_watch *watch);

/* Hold it before reading the time from which a timeout counts. Cheap enough for each request. */
void pause_watch_hold(struct pause_watch *watch);
void pause_watch_release(struct pause_watch *watch);

#endif
