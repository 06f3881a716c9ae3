/*
 * A TLS library may write to a socket that the server has closed. That must not end a program that
 * calls libblkcache. Our own threads have all signals blocked; this is for the caller's.
 */
#ifndef BASE_SIGPIPE_H
#define BASE_SIGPIPE_H

#include <signal.h>
#include <stdbool.h>

struct sigpipe_guard {
    sigset_t pipe;
    sigset_t before;
    bool was_pending;
};

static inline void sigpipe_block(struct sigpipe_guard *guard)
{
    sigset_t pending;

    sigemptyset(&guard->pipe);
    sigaddset(&guard->pipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &guard->pipe, &guard->before);
    guard->was_pending = sigpending(&pending) == 0 && sigismember(&pending, SIGPIPE) == 1;
}

/* Discards one that has come meanwhile. */
static inline void sigpipe_restore(const struct sigpipe_guard *guard)
{
    if (!guard->was_pending) {
        sigtimedwait(&guard->pipe, NULL, &(struct timespec){0});
    }
    pthread_sigmask(SIG_SETMASK, &guard->before, NULL);
}

#endif
