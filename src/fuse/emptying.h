/*
 * Emptying and reopening, which is how QEMU creates an image. A process that calls ftruncate(0),
 * closes that descriptor unused, and is then itself the next to write, finds the whole disk zeroed.
 * In any doubt nothing is zeroed. Thread-safe.
 */
#ifndef FUSE_EMPTYING_H
#define FUSE_EMPTYING_H

#include "base/log.h"
#include "fuse/handles.h"
#include "fuse/invalidator.h"
#include "volume/volume.h"

enum emptying_state {
    EMPTYING_NONE,
    EMPTYING_OPEN,
    EMPTYING_CLOSING, /* a descriptor was closed, but it may have had copies */
    EMPTYING_CLOSED
};

struct emptying {
    struct volume *volume;
    struct invalidator *invalidator;
    const struct logger *logger;

    pthread_mutex_t lock; /* guards the rest; held while the disk is zeroed */
    pthread_cond_t changed;
    _Atomic enum emptying_state state; /* these two are also read without the lock */
    _Atomic bool expects_stat;
    struct handle *handle; /* that truncated, until it is released */
    int process;           /* that did so, from caller_open_process */
};

void emptying_init(struct emptying *emptying, struct volume *volume,
                   struct invalidator *invalidator, const struct logger *logger);
void emptying_destroy(struct emptying *emptying);

/* The caller has called ftruncate(0). */
void emptying_begin(struct emptying *emptying, struct handle *handle, pid_t caller);

void emptying_flush(struct emptying *emptying, const struct handle *handle);
void emptying_release(struct emptying *emptying, const struct handle *handle);

/*
 * To be called before bytes [start, end) are changed; with caller 0 for mapped pages. Returns 1 if
 * it has zeroed the disk, and the kernel's pages must be dropped after the change.
 */
int emptying_prepare_write(struct emptying *emptying, pid_t caller, uint64_t start, uint64_t end);

/*
 * QEMU goes on with FS_IOC_FSGETXATTR and fstat, and preallocates only what the size lacks. Given
 * the true size it would do nothing, and need never write. So that one fstat is told 0, and QEMU
 * then extends the file through its descriptor. Each is true if the request is that step.
 */
bool emptying_see_ioctl(struct emptying *emptying, pid_t caller);
bool emptying_see_stat(struct emptying *emptying, pid_t caller);

#endif
