/*
 * Waking a thread costs about as much as a fast disk's answer. So a receiver that expects a brief
 * wait keeps its post, and this thread relieves it only if the wait lasts.
 */
#ifndef FUSE_STANDBY_H
#define FUSE_STANDBY_H

#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct standby {
    void (*relieve)(struct standby *standby); /* runs on its thread */
    _Atomic uint64_t waits;                   /* that have begun */
    _Atomic uint64_t current;                 /* the number of the one under way, or 0 */
    _Atomic bool asleep;
    _Atomic bool stopping;
    sem_t called;
    pthread_t thread;
    bool has_thread;
};

/* It must be all zeros but for relieve. standby_stop must follow, whatever the result. */
int standby_start(struct standby *standby);
void standby_stop(struct standby *standby);

/* One wait at a time. Returns its number. */
uint64_t standby_begin(struct standby *standby);

/* True if the wait has ended in time. Otherwise relieve has been called, or is about to be. */
bool standby_end(struct standby *standby, uint64_t wait);

#endif
