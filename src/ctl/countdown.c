#include "config.h"

#include "ctl/countdown.h"

#include <errno.h>

#include "base/page.h"
#include "base/text.h"
#include "base/util.h"
#include "base/wait.h"
#include "control/protocol.h"

static void show(struct countdown *countdown)
{
    struct control_status status = {0};

    if (ioctl(countdown->target->root, CONTROL_STATUS, &status) != 0) {
        return; /* the caller's own request will say why */
    }
    const uint64_t pages = status.pool.dirty_pages;

    countdown->most_pages = max_u64(countdown->most_pages, pages);
    if (pages == 0) {
        progress_print(&countdown->progress, -1, "%s: syncing the image", countdown->activity);
    } else {
        progress_print(&countdown->progress, 1 - (double)pages / (double)countdown->most_pages,
                       "%s: %s left to write", countdown->activity,
                       text_of_size(pages * PAGE_BYTES).text);
    }
}

static void *keep_showing(void *argument)
{
    struct countdown *const countdown = argument;

    for (;;) {
        const struct timespec due =
            monotonic_timespec(monotonic_read(CLOCK_REALTIME) + PROGRESS_INTERVAL);

        if (sem_timedwait(&countdown->stopped, &due) == 0) {
            return NULL;
        }
        show(countdown);
    }
}

void countdown_start(struct countdown *countdown, const struct target *target, const char *activity)
{
    *countdown = (struct countdown){
        .target = target,
        .activity = activity,
        .progress = progress_start_now(),
    };
    sem_init(&countdown->stopped, 0, 0);
    if (countdown->progress.due != NEVER) {
        show(countdown);
        countdown->running =
            thread_start(&countdown->thread, "bc-progress", keep_showing, countdown) == 0;
    }
}

void countdown_stop(struct countdown *countdown)
{
    const int error = errno;

    if (countdown->running) {
        sem_post(&countdown->stopped);
        pthread_join(countdown->thread, NULL);
    }
    sem_destroy(&countdown->stopped);
    progress_clear(&countdown->progress);
    errno = error;
}
