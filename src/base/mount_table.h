/* Finding blkcache mounts in the kernel's mount table, without touching them, and opening one. */
#ifndef BASE_MOUNT_TABLE_H
#define BASE_MOUNT_TABLE_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

struct mount_entry {
    uid_t user; /* who mounted it */
    gid_t group;
};

/* True if the topmost mount at this canonical path is a blkcache. Not thread-safe. */
bool mount_table_find(const char *path, struct mount_entry *entry);

/*
 * Opens a mountpoint for reading, or returns -1 with errno set. A mount without allow_other is
 * closed even to root, so there a process of root's becomes the mount's user, for good.
 */
int mount_open_root(const char *path, const struct mount_entry *entry);

/* The device number of the filesystem at a path, or 0. It does not ask that filesystem's daemon. */
dev_t mount_device_at(const char *path);

/* Where the blkcache with this device number is mounted and not covered. Not thread-safe. */
bool mount_table_locate(dev_t device, char path[PATH_MAX]);

#endif
