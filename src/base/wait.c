#include "config.h"

#include "base/wait.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>

#include "base/monotonic.h"
#include "base/util.h"

/* Room for a log callback of the user's; only the part that is used takes memory. */
#define STACK_BYTES (512 * KIB)

_Atomic uint64_t monotonic_paused;
_Atomic uint64_t monotonic_limit = NEVER;

static _Thread_local struct relief *own_relief;

uint64_t deadline_start(struct deadline *deadline)
{
    deadline->waited = true;
    if (deadline->since == 0) {
        deadline->since = monotonic_now();
    }
    return deadline->since;
}

void wait_set_relief(struct relief *relief)
{
    own_relief = relief;
}

void wait_announce(void)
{
    struct relief *const relief = own_relief;

    if (relief != NULL) {
        own_relief = NULL;
        relief->call(relief);
    }
}

void wait_init(pthread_cond_t *event)
{
    pthread_condattr_t attributes;

    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(event, &attributes);
    pthread_condattr_destroy(&attributes);
}

void wait_for(pthread_cond_t *event, pthread_mutex_t *lock)
{
    wait_until(event, lock, NEVER);
}

void wait_until(pthread_cond_t *event, pthread_mutex_t *lock, uint64_t deadline)
{
    if (own_relief != NULL) {
        /* The successor is likely to want this very lock. The caller checks again and returns. */
        pthread_mutex_unlock(lock);
        wait_announce();
        pthread_mutex_lock(lock);
    } else if (deadline == NEVER) {
        /* NOLINTNEXTLINE(bugprone-spuriously-wake-up-functions,cert-con*): the caller loops */
        pthread_cond_wait(event, lock);
    } else {
        const struct timespec time = monotonic_timespec(deadline + monotonic_paused);

        pthread_cond_timedwait(event, lock, &time);
    }
}

void wait_lock(pthread_mutex_t *lock)
{
    if (pthread_mutex_trylock(lock) != 0) {
        wait_announce();
        pthread_mutex_lock(lock);
    }
}

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument)
{
    pthread_attr_t attributes;
    sigset_t all;
    sigset_t before;

    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(thread, &attributes, run, argument);
    if (error == EINVAL) {
        /* The program's thread-local storage does not fit in the small stack. */
        error = pthread_create(thread, NULL, run, argument);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    if (error == 0) {
        pthread_setname_np(*thread, name);
    }
    return -error;
}

uint32_t thread_number(void)
{
    static _Atomic uint32_t last;
    static _Thread_local uint32_t own;

    while (own == 0) {
        own = atomic_fetch_add_explicit(&last, 1, memory_order_relaxed) + 1;
    }
    return own;
}
