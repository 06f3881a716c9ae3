/* Finding and opening the mount that a user names. */
#ifndef CTL_TARGET_H
#define CTL_TARGET_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/mount_table.h"

struct target {
    const char *name; /* as the user gave it */
    char mountpoint[PATH_MAX];
    struct mount_entry entry;
    int root; /* a descriptor of the mountpoint */
};

/*
 * Returns 0, or EXIT_FAILURE after saying why not. As root, on another user's mount that is closed
 * to others, the process becomes that user.
 */
int target_open(struct target *target, const char *name);
void target_close(struct target *target);

/* The two steps of target_open. The second says nothing, and returns 0 or a negative errno. */
int target_find(struct target *target, const char *name);
int target_enter(struct target *target);

/* Waits until no blkcache is mounted there. False if one still is at that monotonic time. */
bool target_await_unmount(const struct target *target, uint64_t deadline);

/* After a failed call: true if the reason is that the mount has gone, or is just going. */
bool target_has_gone(const struct target *target);

/* A new descriptor of the mount's file, with O_RDONLY or O_PATH; or a negative errno. */
int target_open_file(const struct target *target, int access);

/* Explains the errno of a call on the mount, and returns EXIT_FAILURE. */
int target_complain(const struct target *target, const char *action, int error);

#endif
