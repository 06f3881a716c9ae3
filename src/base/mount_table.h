/* Reading the kernel's mount table, which touches no mount, and opening or removing a blkcache. */
#ifndef BASE_MOUNT_TABLE_H
#define BASE_MOUNT_TABLE_H

#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/types.h>

/* Starts as all zeros. The texts describe one mount, and last until the next call. */
struct mount_table {
    dev_t device;
    const char *path;
    const char *type;
    const char *mount_options;
    const char *filesystem_options;

    FILE *file;
    char *line;
    size_t capacity;
};

/* Moves on to the next mount, oldest first. Call it until it returns false, which frees all. */
bool mount_table_next(struct mount_table *table);

/* A device number that is written MAJOR:MINOR, or 0. */
dev_t mount_parse_device(const char *text);

struct mount_entry {
    uid_t user; /* who mounted it */
    gid_t group;
};

/* True if the topmost mount at this canonical path is a blkcache. */
bool mount_table_find(const char *path, struct mount_entry *entry);

/* True if the topmost mount at this canonical path has an option, such as noexec. */
bool mount_table_has_option(const char *path, const char *option);

/*
 * Opens a mountpoint for reading, or returns -1 with errno set. A mount without allow_other is
 * closed even to root, so there a process of root's becomes the mount's user, for good.
 */
int mount_open_root(const char *path, const struct mount_entry *entry);

/* The device number of the filesystem at a path, or 0. It does not ask that filesystem's daemon. */
dev_t mount_device_at(const char *path);

/* The oldest place where the filesystem with this device number is mounted and not covered. */
bool mount_table_locate(dev_t device, char path[PATH_MAX]);

/* Takes one FUSE mount out of the tree, through fusermount3 if need be. 0 or a negative errno. */
int mount_remove(const char *path, bool lazy);

#endif
