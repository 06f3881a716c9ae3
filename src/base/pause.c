#include "config.h"

#include "base/pause.h"

#include "base/monotonic.h"
#include "base/wait.h"

#define TICK (100 * MILLISECOND)
#define LONGEST_GAP (250 * MILLISECOND)

struct ticker {
    pthread_mutex_t roll_lock; /* guards the next two, and comes before lock */
    unsigned watches;
    pthread_t thread;

    pthread_mutex_t lock; /* guards the rest, and each watch's holds */
    pthread_cond_t changed;
    unsigned holds;
    bool ticking; /* until the first tick without any */
    bool stopping;
};

#define TICKER_INIT                                                                                \
    {                                                                                              \
        .roll_lock = PTHREAD_MUTEX_INITIALIZER, .lock = PTHREAD_MUTEX_INITIALIZER                  \
    }

static struct ticker ticker = TICKER_INIT;

/* The limit moves last, so whoever sees the new one also sees the pause. */
static void tick(void)
{
    const uint64_t now = monotonic_read(CLOCK_MONOTONIC) - monotonic_paused;
    const uint64_t shown = min_u64(now, monotonic_limit);

    monotonic_paused += now - shown;
    ticker.ticking = ticker.holds > 0;
    monotonic_limit = ticker.ticking ? shown + LONGEST_GAP : NEVER;
}

static void *keep_ticking(void *argument)
{
    pthread_mutex_lock(&ticker.lock);
    while (!ticker.stopping) {
        wait_until(&ticker.changed, &ticker.lock, ticker.ticking ? monotonic_now() + TICK : NEVER);
        tick();
    }
    ticker.stopping = ticker.ticking = false;
    monotonic_limit = NEVER;
    pthread_mutex_unlock(&ticker.lock);
    return argument;
}

/* A child has no thread that ticks. */
static void forget_ticker(void)
{
    ticker = (struct ticker)TICKER_INIT;
    monotonic_limit = NEVER;
}

static int start_ticker(void)
{
    static bool handles_fork;
    int error = handles_fork ? 0 : -pthread_atfork(NULL, NULL, forget_ticker);

    if (error == 0) {
        handles_fork = true;
        wait_init(&ticker.changed);
        error = thread_start(&ticker.thread, "bc-pause-watch", keep_ticking, NULL);
    }
    return error;
}

int pause_watch_start(struct pause_watch *watch)
{
    pthread_mutex_lock(&ticker.roll_lock);
    const int error = ticker.watches == 0 ? start_ticker() : 0;
    watch->started = error == 0;
    ticker.watches += watch->started;
    pthread_mutex_unlock(&ticker.roll_lock);
    return error;
}

void pause_watch_stop(struct pause_watch *watch)
{
    if (!watch->started) {
        return;
    }
    pthread_mutex_lock(&ticker.roll_lock);
    const bool last = --ticker.watches == 0;

    pthread_mutex_lock(&ticker.lock);
    ticker.holds -= watch->holds;
    *watch = (struct pause_watch){0};
    ticker.stopping = last;
    pthread_cond_signal(&ticker.changed);
    pthread_mutex_unlock(&ticker.lock);
    if (last) {
        pthread_join(ticker.thread, NULL);
        pthread_cond_destroy(&ticker.changed);
    }
    pthread_mutex_unlock(&ticker.roll_lock);
}

void pause_watch_hold(struct pause_watch *watch)
{
    pthread_mutex_lock(&ticker.lock);
    watch->holds++;
    ticker.holds++;
    if (!ticker.ticking) {
        tick();
        pthread_cond_signal(&ticker.changed);
    }
    pthread_mutex_unlock(&ticker.lock);
}

void pause_watch_release(struct pause_watch *watch)
{
    pthread_mutex_lock(&ticker.lock);
    watch->holds--;
    ticker.holds--;
    pthread_mutex_unlock(&ticker.lock);
}
