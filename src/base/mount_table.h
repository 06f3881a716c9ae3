/* Finding blkcache mounts in the kernel's mount table, without touching them. */
#ifndef BASE_MOUNT_TABLE_H
#define BASE_MOUNT_TABLE_H

#include <stdbool.h>
#include <sys/types.h>

struct mount_entry {
    uid_t user; /* who mounted it */
    gid_t group;
};

/* True if the topmost mount at this canonical path is a blkcache. Not thread-safe. */
bool mount_table_find(const char *path, struct mount_entry *entry);

#endif
