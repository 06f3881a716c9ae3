/* Shows on a terminal how much a mount still has to write, while the caller waits for it. */
#ifndef CTL_COUNTDOWN_H
#define CTL_COUNTDOWN_H

#include <pthread.h>
#include <semaphore.h>

#include "base/progress.h"
#include "ctl/target.h"

struct countdown {
    const struct target *target;
    const char *activity;
    struct progress progress; /* these two are the thread's while it runs */
    uint64_t most_pages;
    bool running;
    pthread_t thread;
    sem_t stopped;
};

/* Nothing may be printed between the two. The second keeps errno. */
void countdown_start(struct countdown *countdown, const struct target *target,
                     const char *activity);
void countdown_stop(struct countdown *countdown);

#endif
