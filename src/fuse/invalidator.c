#include "config.h"

#include <errno.h>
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

/* Beyond the image's timeout, by which a read that keeps a page locked has ended. */
#define READ_MARGIN (10 * SECOND)

/*
 * The kernel has only so many asynchronous requests in flight, and the read that locks a page may
 * need the place of a write that waits for it.
 */
#define MOST_WAITING_WRITES 120

void invalidator_init(struct invalidator *invalidator)
{
    *invalidator = (struct invalidator){0};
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
        if (invalidator->asked == invalidator->done) {
            wait_for(&invalidator->changed, &invalidator->lock);
            continue;
        }
        const struct byte_range range = invalidator->queue[invalidator->done % INVALIDATOR_QUEUE];

        pthread_mutex_unlock(&invalidator->lock);
        fuse_lowlevel_notify_inval_inode(invalidator->session, invalidator->inode,
                                         (off_t)range.start, (off_t)(range.end - range.start));
        pthread_mutex_lock(&invalidator->lock);
        invalidator->done++;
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

static size_t word_of(uint64_t page)
{
    return (size_t)(page / 64 % INVALIDATOR_MAP_WORDS);
}

static uint64_t bit_of(uint64_t page)
{
    return UINT64_C(1) << (page % 64);
}

void invalidator_note_cached(struct invalidator *invalidator, uint64_t start, uint64_t end)
{
    if (!invalidator->needed) {
        invalidator->needed = true;
    }
    for (uint64_t page = start / PAGE_BYTES; page < pages_covering(end); page++) {
        invalidator->map[word_of(page)] |= bit_of(page);
    }
}

bool invalidator_may_be_cached(const struct invalidator *invalidator, uint64_t start, uint64_t end)
{
    if (!invalidator->needed || start >= end) {
        return false;
    }
    for (uint64_t page = start / PAGE_BYTES; page < pages_covering(end); page++) {
        if ((invalidator->map[word_of(page)] & bit_of(page)) != 0) {
            return true;
        }
    }
    return false;
}

/* Waits for all that has been asked for so far, and unlocks. False if the time ran out. */
static bool await_and_unlock(struct invalidator *invalidator, uint64_t timeout)
{
    const uint64_t deadline = monotonic_now() + timeout;
    const uint64_t ticket = invalidator->asked;

    while (invalidator->running && invalidator->done < ticket && monotonic_now() < deadline) {
        wait_until(&invalidator->changed, &invalidator->lock, deadline);
    }
    const bool done = invalidator->done >= ticket || !invalidator->running;
    pthread_mutex_unlock(&invalidator->lock);
    return done;
}

/* False if the range has not been dropped in that time; it still will be. */
static bool drop_within(struct invalidator *invalidator, uint64_t start, uint64_t end,
                        uint64_t timeout)
{
    pthread_mutex_lock(&invalidator->lock);
    if (invalidator->asked - invalidator->done < INVALIDATOR_QUEUE) {
        invalidator->queue[invalidator->asked++ % INVALIDATOR_QUEUE] =
            (struct byte_range){start, end};
    } else {
        struct byte_range *const last =
            &invalidator->queue[(invalidator->asked - 1) % INVALIDATOR_QUEUE];

        *last = (struct byte_range){min_u64(last->start, start), max_u64(last->end, end)};
    }
    pthread_cond_broadcast(&invalidator->changed);
    return await_and_unlock(invalidator, timeout);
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

void invalidator_drop_outside(struct invalidator *invalidator, uint64_t start, uint64_t end,
                              uint64_t file_bytes)
{
    const uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);

    invalidator_drop(invalidator, 0, start / page * page);
    invalidator_drop(invalidator, (end + page - 1) / page * page,
                     (file_bytes + page - 1) / page * page);
}

void invalidator_drop_locked(struct invalidator *invalidator, uint64_t start, uint64_t end)
{
    if (invalidator->needed && start < end) {
        drop_within(invalidator, start, end, PATIENCE_WITHIN_PAGE);
    }
}

void invalidator_drop_written(struct invalidator *invalidator, uint64_t start, uint64_t end,
                              uint64_t image_timeout)
{
    const bool may_wait = ++invalidator->waiting_writes <= MOST_WAITING_WRITES;

    drop_within(invalidator, start, end, may_wait ? image_timeout + READ_MARGIN : PATIENCE);
    invalidator->waiting_writes--;
}

int invalidator_settle(struct invalidator *invalidator, uint64_t image_timeout)
{
    if (!invalidator->needed) {
        return 0;
    }
    pthread_mutex_lock(&invalidator->lock);
    return await_and_unlock(invalidator, image_timeout + READ_MARGIN) ? 0 : -EIO;
}
