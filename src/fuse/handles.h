/*
 * The file's open handles, and what a truncate means to each.
 *
 * A truncate changes nothing, as on a disk, but sets the handle's mark: where a regular file would
 * now end. When that handle writes or extends beyond its mark, the gap is zeroed, as a regular file
 * would have it, and the mark moves. A write through any other handle cancels the mark, so nothing
 * that a regular file would have kept is ever zeroed.
 */
#ifndef FUSE_HANDLES_H
#define FUSE_HANDLES_H

#include "fuse/invalidator.h"
#include "volume/volume.h"

struct handle {
    struct link link; /* under handles.lock */
    pid_t opener;     /* the thread */
    bool readable;
    _Atomic bool fresh;       /* writable, and not used since it was opened */
    _Atomic uint64_t changes; /* made through it */
    _Atomic uint64_t flushed; /* its handle_changes when a flush that succeeded began */
    uint64_t mark;            /* these two under handles.mark_lock */
    uint64_t mark_era;        /* the mark is valid while this is handles.era */
};

struct handles {
    struct volume *volume;
    struct invalidator *invalidator;
    _Atomic uint64_t mapped_changes; /* the kernel writes mapped pages through any handle */

    pthread_mutex_t lock; /* guards the next three */
    pthread_cond_t closed;
    struct list open; /* the latest first */
    bool sealed;

    pthread_mutex_t mark_lock; /* guards the era; held while a gap is zeroed */
    uint64_t era;
    _Atomic bool any_mark;
};

void handles_init(struct handles *handles, struct volume *volume, struct invalidator *invalidator);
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

/* A number that grows with each change that closing the handle must write out. */
static inline uint64_t handle_changes(const struct handles *handles, const struct handle *handle)
{
    return handle->changes + handles->mapped_changes;
}

/* A truncate that names no handle: the second half of an open with O_TRUNC, or one by path. */
void handles_truncate_unnamed(struct handles *handles, pid_t caller, uint64_t length);

int handles_truncate(struct handles *handles, struct handle *handle, uint64_t length);

/* The handle makes the file at least this long, without writing. */
int handles_extend(struct handles *handles, struct handle *handle, uint64_t length);

/*
 * To be called before bytes [*start, end) are written; with NULL for mapped pages. If it zeroes a
 * gap before them, *start becomes the start of that.
 */
int handles_prepare_write(struct handles *handles, struct handle *handle, uint64_t *start,
                          uint64_t end);

#endif
