#include "config.h"

#include "base/pause.h"

#include "base/monotonic.h"
#include "base/wait.h"

#define TICK (100 * MILLISECOND)
#define LONGEST_GAP (250 * MILLISECOND)

/* The limit moves last, so whoever sees the new one also sees the pause. */
static void tick(struct pause_watch *watch)
{
    const uint64_t now = monotonic_read(CLOCK_MONOTONIC) - monotonic_paused;
    const uint64_t shown = min_u64(now, monotonic_limit);

    monotonic_paused += now - shown;
    watch->ticking = watch->holds > 0;
    monotonic_limit = watch->ticking ? shown + LONGEST_GAP : NEVER;
}

static void *keep_watch(void *argument)
{
    struct pause_watch *const watch = argument;

    pthread_mutex_lock(&watch->lock);
    while (!watch->stopping) {
        wait_until(&watch->changed, &watch->lock, watch->ticking ? monotonic_now() + TICK : NEVER);
        tick(watch);
    }
    pthread_mutex_unlock(&watch->lock);
    return NULL;
}

/* A child has no thread that ticks. */
static void lift_limit(void)
{
    monotonic_limit = NEVER;
}

int pause_watch_start(struct pause_watch *watch)
{
    pthread_mutex_init(&watch->lock, NULL);
    wait_init(&watch->changed);

    int error = -pthread_atfork(NULL, NULL, lift_limit);
    if (error == 0) {
        error = thread_start(&watch->thread, "bc-pause-watch", keep_watch, watch);
    }
    watch->has_thread = error == 0;
    return error;
}

void pause_watch_stop(struct pause_watch *watch)
{
    if (watch->has_thread) {
        pthread_mutex_lock(&watch->lock);
        watch->stopping = true;
        pthread_cond_signal(&watch->changed);
        pthread_mutex_unlock(&watch->lock);
        pthread_join(watch->thread, NULL);
        pthread_cond_destroy(&watch->changed);
        pthread_mutex_destroy(&watch->lock);
        watch->has_thread = false;
        lift_limit();
    }
}

void pause_watch_hold(struct pause_watch *watch)
{
    pthread_mutex_lock(&watch->lock);
    watch->holds++;
    if (!watch->ticking) {
        tick(watch);
        pthread_cond_signal(&watch->changed);
    }
    pthread_mutex_unlock(&watch->lock);
}

void pause_watch_release(struct pause_watch *watch)
{
    pthread_mutex_lock(&watch->lock);
    watch->holds--;
    pthread_mutex_unlock(&watch->lock);
}
