/* The file's open handles. Thread-safe. */
#ifndef FUSE_HANDLES_H
#define FUSE_HANDLES_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/types.h>

#include "base/list.h"

struct handle {
    struct link link; /* under handles.lock */
    pid_t opener;     /* the thread */
    bool readable;
    bool writable;
    _Atomic bool fresh;       /* writable, and not used since it was opened */
    _Atomic bool direct;      /* it has been seen with O_DIRECT, which fcntl can set later */
    _Atomic bool accessed;    /* it has read, written, zeroed, or set a length other than 0 */
    _Atomic bool seen_empty;  /* see emptying_see_stat */
    _Atomic uint64_t changes; /* made through it */
    _Atomic uint64_t flushed; /* its handle_changes when a flush that succeeded began */
    uint64_t mark;            /* these two under truncation.lock */
    uint64_t mark_era;        /* the mark is valid while this is truncation.era */
};

struct handles {
    _Atomic uint64_t mapped_changes; /* the kernel writes mapped pages through any handle */

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t closed;
    struct list open; /* the latest first */
    bool sealed;
};

void handles_init(struct handles *handles);
void handles_destroy(struct handles *handles);

int handles_open(struct handles *handles, pid_t opener, int flags, struct handle **opened);
void handles_close(struct handles *handles, struct handle *handle);

/*
 * Refuses new handles from now on, if no more than own are open. It waits a moment for that, since
 * the kernel reports a close some time after it.
 */
bool handles_seal(struct handles *handles, uint32_t own);
void handles_unseal(struct handles *handles);

static inline void handle_use(struct handle *handle)
{
    if (atomic_load_explicit(&handle->fresh, memory_order_relaxed)) {
        handle->fresh = false;
    }
}

static inline void handle_access(struct handle *handle)
{
    handle_use(handle);
    if (!atomic_load_explicit(&handle->accessed, memory_order_relaxed)) {
        handle->accessed = true;
    }
}

/* A number that grows with each change that closing the handle must write out. */
static inline uint64_t handle_changes(const struct handles *handles, const struct handle *handle)
{
    return handle->changes + handles->mapped_changes;
}

bool handles_any_writable(struct handles *handles);

/* True if some handle could be behind a writable shared mapping. */
bool handles_can_map_shared(struct handles *handles);

/* Uses the writable handle that a thread has just opened, if any, and calls visit while it is sure
 * to be open. */
void handles_use_fresh(struct handles *handles, pid_t thread,
                       void (*visit)(struct handle *handle, void *context), void *context);

#endif
