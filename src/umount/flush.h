/* Flushing one copy of a mount before it is unmounted, and waiting if it was the last. */
#ifndef UMOUNT_FLUSH_H
#define UMOUNT_FLUSH_H

#include <stdbool.h>

#include "control/protocol.h"

/* With the mountpoint and the drain's text. */
#define STAYS_UNDRAINED                                                                            \
    "%s: stays mounted: %s; try again, or leave them there with blkcachectl unmount --no-drain"

enum flush_outcome {
    FLUSH_DONE,
    FLUSH_UNWRITABLE,  /* the daemon could not write the data */
    FLUSH_UNREACHABLE, /* the daemon could not be asked */
    FLUSH_FOREIGN      /* there is no blkcache mount at the path */
};

struct flush {
    enum flush_outcome outcome;
    int error;                     /* the errno behind FLUSH_UNWRITABLE or FLUSH_UNREACHABLE */
    struct control_process daemon; /* zeros if unknown */
    struct control_drain drain;    /* its text is empty unless a drain has failed */
    int watch;                     /* an inotify descriptor, or -1 */
    int process;                   /* a pidfd of the daemon, or -1 */
};

/* After a flush: drains, and shows how far it is. Returns what CONTROL_DRAIN's ioctl ends with. */
int flush_drain(int root, enum control_drain_scope scope, struct control_drain *drain);

/*
 * Flushes and drains the mount at a canonical path, and keeps nothing that makes it busy. The
 * namespace is the path of the mount namespace that it is in, or NULL for ours.
 */
void flush_mount(const char *path, const char *namespace, struct flush *flush);

/*
 * If the filesystem has ended since, because no bind mount and no namespace has a copy any more,
 * waits for the daemon to exit. True if it was seen to.
 */
bool flush_await_daemon(const struct flush *flush);

#endif
