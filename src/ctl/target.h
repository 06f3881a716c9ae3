/* Finding and opening the mount that a user names. */
#ifndef CTL_TARGET_H
#define CTL_TARGET_H

#include <limits.h>
#include <stdbool.h>

struct target {
    const char *name; /* as the user gave it */
    char mountpoint[PATH_MAX];
    int root; /* a descriptor of the mountpoint */
};

/*
 * Returns 0, or EXIT_FAILURE after saying why not. As root, on another user's mount that is closed
 * to others, the process becomes that user.
 */
int target_open(struct target *target, const char *name);
void target_close(struct target *target);

/* A new descriptor for reading the mount's file, or a negative errno. */
int target_open_file(const struct target *target);

/* Explains the errno of a call on the mount, and returns EXIT_FAILURE. */
int target_complain(const struct target *target, const char *action, int error);

#endif
