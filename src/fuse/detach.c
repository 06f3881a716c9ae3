/*
 * Unmounting. libfuse goes by the path that was mounted on, where something else may be by now:
 * after a lazy unmount, a rename of a folder above, or another mount on top.
 */
#include "config.h"

#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "fuse/internal.h"

bool mount_is_connected(const struct mount *mount)
{
    struct pollfd state = {.fd = fuse_session_fd(mount->session)};

    return poll(&state, 1, 0) == 0;
}

/* A bind mount would be left dead. Removing one may uncover another. */
static void remove_copies(const struct mount *mount)
{
    for (bool again = true; again;) {
        again = false;
        for (struct mount_table table = {0}; mount_table_next(&table);) {
            again |= table.device == mount->device &&
                     strcmp(table.path, mount->config.mountpoint->path) != 0 &&
                     mount_device_at(table.path) == mount->device &&
                     mount_remove(table.path, true) == 0;
        }
    }
}

/* Closes the connection, and leaves a descriptor that libfuse takes for one already unmounted. */
static bool disconnect(int device)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) != 0) {
        return false;
    }
    const bool replaced = dup3(ends[1], device, O_CLOEXEC) >= 0;
    close(ends[0]);
    close(ends[1]);
    return replaced;
}

void detach_mount(struct mount *mount)
{
    const int device = fuse_session_fd(mount->session);
    const char *const path = mount->config.mountpoint->path;

    /* The device number is ours only for as long as the connection lasts. */
    if (mount_is_connected(mount)) {
        remove_copies(mount);
        if (mount_device_at(path) != mount->device && !disconnect(device)) {
            return;
        }
    }
    fuse_session_unmount(mount->session);
}
