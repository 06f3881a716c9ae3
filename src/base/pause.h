/*
 * Noticing that the process was stopped, by a signal, a freezer or a debugger, and taking that time
 * off the clock of monotonic.h. While the watch is on, a thread ticks, and the clock runs no more
 * than a quarter of a second past its last tick. While it is off, nothing wakes up.
 */
#ifndef BASE_PAUSE_H
#define BASE_PAUSE_H

#include <pthread.h>
#include <stdbool.h>

/* A process has at most one. */
struct pause_watch {
    pthread_t thread;
    bool has_thread;
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    unsigned holds; /* it is on while there are any */
    bool ticking;   /* until the first tick at which it is off */
    bool stopping;
};

/* Sets up a zeroed watch, which is off. */
int pause_watch_start(struct pause_watch *watch);
/* Accepts one that is zeroed, or that failed to start. */
void pause_watch_stop(struct pause_watch *watch);

/* Hold it before reading the time from which a timeout counts. Cheap enough for each request. */
void pause_watch_hold(struct pause_watch *watch);
void pause_watch_release(struct pause_watch *watch);

#endif
