#include "config.h"

#include "fuse/standby.h"

#include "base/monotonic.h"
#include "base/wait.h"

#define TICK MILLISECOND
#define IDLE_TICKS 20

bool standby_end(struct standby *standby, uint64_t wait)
{
    return atomic_compare_exchange_strong(&standby->current, &wait, 0);
}

/* Returns once no wait has begun for a while. */
static void watch(struct standby *standby)
{
    for (unsigned idle = 0; idle < IDLE_TICKS && !standby->stopping;) {
        const uint64_t waits = standby->waits;
        const uint64_t current = standby->current;

        monotonic_sleep(TICK);
        if (current != 0 && standby_end(standby, current)) {
            standby->relieve(standby);
        }
        idle = standby->waits == waits ? idle + 1 : 0;
    }
}

static void *stand_by(void *argument)
{
    struct standby *const standby = argument;

    while (!standby->stopping) {
        standby->asleep = true;
        if (standby->current == 0) {
            sem_wait(&standby->called);
        }
        standby->asleep = false;
        watch(standby);
    }
    return NULL;
}

uint64_t standby_begin(struct standby *standby)
{
    const uint64_t wait = ++standby->waits;

    standby->current = wait;
    if (standby->asleep && atomic_exchange(&standby->asleep, false)) {
        sem_post(&standby->called);
    }
    return wait;
}

int standby_start(struct standby *standby)
{
    sem_init(&standby->called, 0, 0);

    const int error = thread_start(&standby->thread, "bc-standby", stand_by, standby);
    standby->has_thread = error == 0;
    return error;
}

void standby_stop(struct standby *standby)
{
    standby->stopping = true;
    if (standby->has_thread) {
        sem_post(&standby->called);
        pthread_join(standby->thread, NULL);
    }
    sem_destroy(&standby->called);
}
