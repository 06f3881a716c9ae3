#include "config.h"

#include <unistd.h>

#include "base/monotonic.h"
#include "base/wait.h"
#include "fuse/internal.h"

/*
 * A cached write keeps its first page locked until the reply, if the kernel did not have that page
 * already, and a truncate holds back the writing of mapped pages. The first is common when the
 * range ends within a page, and the second is rare.
 */
#define PATIENCE_WITHIN_PAGE (20 * MILLISECOND)
#define PATIENCE SECOND

/* A long range goes in pieces, so that a kernel that is only busy does not seem to be waiting. */
#define LEAST_PIECE (64 * MIB)
#define MOST_PIECES 1024

void invalidator_init(struct invalidator *invalidator)
{
    *invalidator = (struct invalidator){.start = UINT64_MAX};
    pthread_mutex_init(&invalidator->lock, NULL);
    wait_init(&invalidator->changed);
}

void invalidator_destroy(struct invalidator *invalidator)
{
    pthread_cond_destroy(&invalidator->changed);
    pthread_mutex_destroy(&invalidator->lock);
}

static void *invalidate(void *argument)
{
    struct invalidator *const invalidator = argument;

    pthread_mutex_lock(&invalidator->lock);
    while (invalidator->running) {
        const uint64_t start = invalidator->start;
        const uint64_t end = invalidator->end;
        const uint64_t asked = invalidator->asked;

        if (asked == invalidator->done) {
            wait_for(&invalidator->changed, &invalidator->lock);
            continue;
        }
        invalidator->start = UINT64_MAX;
        invalidator->end = 0;
        pthread_mutex_unlock(&invalidator->lock);
        fuse_lowlevel_notify_inval_inode(invalidator->session, invalidator->inode, (off_t)start,
                                         (off_t)(end - start));
        pthread_mutex_lock(&invalidator->lock);
        invalidator->done = asked;
        pthread_cond_broadcast(&invalidator->changed);
    }
    pthread_mutex_unlock(&invalidator->lock);
    return NULL;
}

int invalidator_start(struct invalidator *invalidator, struct fuse_session *session, uint64_t inode)
{
    invalidator->session = session;
    invalidator->inode = inode;
    pthread_mutex_lock(&invalidator->lock);
    const int error = thread_start(&invalidator->thread, "bc-invalidator", invalidate, invalidator);
    invalidator->running = error == 0;
    pthread_mutex_unlock(&invalidator->lock);
    return error;
}

void invalidator_stop(struct invalidator *invalidator)
{
    pthread_mutex_lock(&invalidator->lock);
    const bool was_running = invalidator->running;
    invalidator->running = false;
    pthread_cond_broadcast(&invalidator->changed);
    pthread_mutex_unlock(&invalidator->lock);
    if (was_running) {
        pthread_join(invalidator->thread, NULL);
    }
}

/* False if the range has not been dropped in that time; it still will be. */
static bool drop_within(struct invalidator *invalidator, uint64_t start, uint64_t end,
                        uint64_t patience)
{
    const uint64_t deadline = monotonic_now() + patience;

    pthread_mutex_lock(&invalidator->lock);
    const uint64_t ticket = ++invalidator->asked;
    invalidator->start = min_u64(invalidator->start, start);
    invalidator->end = max_u64(invalidator->end, end);
    pthread_cond_broadcast(&invalidator->changed);
    while (invalidator->running && invalidator->done < ticket && monotonic_now() < deadline) {
        wait_until(&invalidator->changed, &invalidator->lock, deadline);
    }
    const bool done = invalidator->done >= ticket;
    pthread_mutex_unlock(&invalidator->lock);
    return done;
}

void invalidator_drop(struct invalidator *invalidator, uint64_t start, uint64_t end)
{
    if (!invalidator->needed || start >= end) {
        return;
    }
    const uint64_t whole_end = end - end % (uint64_t)sysconf(_SC_PAGESIZE);
    const uint64_t piece = max_u64((end - start) / MOST_PIECES, LEAST_PIECE);
    bool moving = true;

    while (moving && start < whole_end) {
        const uint64_t next = min_u64(start + piece, whole_end);

        moving = drop_within(invalidator, start, next, PATIENCE);
        start = next;
    }
    if (start < end) {
        drop_within(invalidator, start, end, moving ? PATIENCE_WITHIN_PAGE : 0);
    }
}
