#include "config.h"

#include "fuse/emptying.h"

#include <unistd.h>

#include "base/monotonic.h"
#include "base/wait.h"
#include "fuse/caller.h"
#include "fuse/loop.h"

/* The kernel reports the last close some time after it. */
#define RELEASE_TIMEOUT SECOND

void emptying_init(struct emptying *emptying, struct volume *volume,
                   struct invalidator *invalidator, const struct logger *logger)
{
    *emptying = (struct emptying){
        .volume = volume, .invalidator = invalidator, .logger = logger, .process = -1};
    pthread_mutex_init(&emptying->lock, NULL);
    wait_init(&emptying->changed);
}

static void reset(struct emptying *emptying, enum emptying_state state)
{
    if (emptying->process >= 0) {
        close(emptying->process);
    }
    emptying->process = -1;
    emptying->handle = NULL;
    emptying->expects_stat = false;
    emptying->state = state;
    pthread_cond_broadcast(&emptying->changed);
}

void emptying_destroy(struct emptying *emptying)
{
    reset(emptying, EMPTYING_NONE);
    pthread_cond_destroy(&emptying->changed);
    pthread_mutex_destroy(&emptying->lock);
}

/* Takes the lock, unless there is nothing to do. */
static bool lock_if_begun(struct emptying *emptying)
{
    if (emptying->state == EMPTYING_NONE) {
        return false;
    }
    wait_lock(&emptying->lock);
    return true;
}

void emptying_begin(struct emptying *emptying, struct handle *handle, pid_t caller)
{
    wait_lock(&emptying->lock);
    reset(emptying, EMPTYING_OPEN);
    emptying->handle = handle;
    emptying->process = caller_open_process(caller);
    pthread_mutex_unlock(&emptying->lock);
}

void emptying_flush(struct emptying *emptying, const struct handle *handle)
{
    if (lock_if_begun(emptying)) {
        if (emptying->handle == handle) {
            emptying->state = EMPTYING_CLOSING;
        }
        pthread_mutex_unlock(&emptying->lock);
    }
}

void emptying_release(struct emptying *emptying, const struct handle *handle)
{
    if (!lock_if_begun(emptying)) {
        return;
    }
    if (emptying->handle == handle && handle->accessed) {
        reset(emptying, EMPTYING_NONE);
    } else if (emptying->handle == handle) {
        emptying->handle = NULL;
        emptying->expects_stat = false;
        emptying->state = EMPTYING_CLOSED;
        pthread_cond_broadcast(&emptying->changed);
    }
    pthread_mutex_unlock(&emptying->lock);
}

static bool is_due(struct emptying *emptying, pid_t caller)
{
    const uint64_t deadline = monotonic_now() + RELEASE_TIMEOUT;

    while (caller_is_in_process(caller, emptying->process)) {
        if (emptying->state != EMPTYING_CLOSING || emptying->handle->accessed ||
            monotonic_now() >= deadline) {
            return emptying->state == EMPTYING_CLOSED;
        }
        wait_until(&emptying->changed, &emptying->lock, deadline);
    }
    return false;
}

int emptying_prepare_write(struct emptying *emptying, pid_t caller, uint64_t start, uint64_t end)
{
    const uint64_t bytes = volume_bytes(emptying->volume);

    if (!lock_if_begun(emptying)) {
        return 0;
    }
    if (is_due(emptying, caller)) {
        /* A dirty mapped page is a write that came first, and it needs the lock to say so. */
        pthread_mutex_unlock(&emptying->lock);
        invalidator_drop_outside(emptying->invalidator, start, end, bytes);
        wait_lock(&emptying->lock);
    }
    const bool due = is_due(emptying, caller);
    struct request zeroing = {REQUEST_DISCARD, 0, bytes, .deadline = loop_deadline()};
    const int error = due ? (int)volume_serve(emptying->volume, &zeroing) : 0;

    if (emptying->state == EMPTYING_CLOSED && emptying->process < 0) {
        static struct log_limit limit;

        log_limited(emptying->logger, &limit, BC_LOG_WARN,
                    "a process that cannot be identified emptied the file, so its old bytes stay; "
                    "for qemu-img from another pid namespace, mount with zero_gaps=all");
    }
    if (error == 0) {
        reset(emptying, EMPTYING_NONE);
    }
    pthread_mutex_unlock(&emptying->lock);
    return error != 0 ? error : due;
}

/* A size of 0 erases nothing, so here callers that cannot be told apart may count as one. */
static bool is_creating(const struct emptying *emptying, pid_t caller)
{
    return emptying->state == EMPTYING_OPEN && !emptying->handle->accessed &&
           (emptying->process < 0 || caller_is_in_process(caller, emptying->process));
}

bool emptying_see_ioctl(struct emptying *emptying, pid_t caller)
{
    if (!lock_if_begun(emptying)) {
        return false;
    }
    const bool creating = is_creating(emptying, caller);
    if (creating) {
        emptying->expects_stat = true;
    }
    pthread_mutex_unlock(&emptying->lock);
    return creating;
}

bool emptying_see_stat(struct emptying *emptying, pid_t caller)
{
    if (!emptying->expects_stat) {
        return false;
    }
    wait_lock(&emptying->lock);
    const bool creating = emptying->expects_stat && is_creating(emptying, caller);
    if (creating) {
        emptying->expects_stat = false;
        emptying->handle->seen_empty = true;
    }
    pthread_mutex_unlock(&emptying->lock);
    return creating;
}
