/*
 * Waiting. A thread with a duty that must not stall, such as receiving requests, sets a relief.
 * Every wait in the project that can be long calls wait_announce first, which lets the relief pass
 * the duty on. Mutexes are held only briefly, and need no announcement.
 */
#ifndef BASE_WAIT_H
#define BASE_WAIT_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct relief {
    void (*call)(struct relief *relief);
};

/* Sets the calling thread's relief, or clears it with NULL. It is called at most once. */
void wait_set_relief(struct relief *relief);

void wait_announce(void);

/* A request's time limit, against which all of its waits count. It starts as all zeros. */
struct deadline {
    uint64_t since; /* when it first had to wait for a server, or 0 */
    bool waited;    /* for anything */
    bool fail_fast; /* it gives -ETIMEDOUT as soon as the server is absent or stalls */
    bool cancelled;
};

#define NEW_DEADLINE (&(struct deadline){0})

/* Notes that the request is about to wait, and returns when it first had to. */
uint64_t deadline_start(struct deadline *deadline);

/* A condition variable on the monotonic clock. */
void wait_init(pthread_cond_t *event);

/* Like pthread_cond_wait, which may also return early. */
void wait_for(pthread_cond_t *event, pthread_mutex_t *lock);

/* The same until a monotonic time, which may be NEVER. */
void wait_until(pthread_cond_t *event, pthread_mutex_t *lock, uint64_t deadline);

/* Takes a mutex that its holder may keep during I/O. */
void wait_lock(pthread_mutex_t *lock);

/* Starts a named thread with a small stack and all signals blocked. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

/* A number that no other thread has, never 0. */
uint32_t thread_number(void);

#endif
