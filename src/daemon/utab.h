/*
 * Makes umount(8) find the unmount helper. Given the absolute path of a directory, root's umount
 * takes the type from statfs, which says only "fuse", unless libmount's table /run/mount/utab has a
 * line for that path. Both functions do nothing for other users, or if there is no helper.
 */
#ifndef DAEMON_UTAB_H
#define DAEMON_UTAB_H

#include "base/log.h"
#include "fuse/mount.h"

void utab_add(const struct mountpoint *mountpoint, const struct logger *logger);

/* For after the unmount. umount(8) removes the line itself, but nothing else does. */
void utab_remove(const struct mountpoint *mountpoint);

#endif
