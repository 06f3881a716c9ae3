/* Flushing one copy of a mount before it is unmounted, and waiting if it was the last. */
#ifndef UMOUNT_FLUSH_H
#define UMOUNT_FLUSH_H

#include <stdbool.h>

#include "control/protocol.h"

enum visit_outcome {
    VISIT_FLUSHED,
    VISIT_UNWRITABLE,  /* the daemon could not write the data */
    VISIT_UNREACHABLE, /* the daemon could not be asked */
    VISIT_FOREIGN      /* there is no blkcache mount at the path */
};

struct visit {
    enum visit_outcome outcome;
    int error;                     /* the errno behind VISIT_UNWRITABLE or VISIT_UNREACHABLE */
    struct control_process daemon; /* zeros if unknown */
    int watch;                     /* an inotify descriptor, or -1 */
    int process;                   /* a pidfd of the daemon, or -1 */
};

/*
 * Flushes the mount at a canonical path, and keeps nothing that makes it busy. The namespace is
 * the path of the mount namespace that it is in, or NULL for ours.
 */
void visit_mount(const char *path, const char *namespace, struct visit *visit);

/*
 * If the filesystem has ended since, because no bind mount and no namespace has a copy any more,
 * waits for the daemon to exit. True if it was seen to.
 */
bool visit_await_daemon(const struct visit *visit);

#endif
