/*
 * Unmounting. libfuse goes by the path that was mounted on, where something else may be by now:
 * after a lazy unmount, a rename of a folder above, or another mount on top.
 */
#include "config.h"

#include <errno.h>
#include <poll.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "fuse/internal.h"

static bool is_connected(int device)
{
    struct pollfd state = {.fd = device};

    return poll(&state, 1, 0) == 0;
}

static void unmount_at(char *path)
{
    char *const command[] = {"fusermount3", "-u", "-q", "-z", "--", path, NULL};
    pid_t child = 0;

    if (umount2(path, MNT_DETACH) != 0 && errno == EPERM &&
        posix_spawnp(&child, command[0], NULL, NULL, command, environ) == 0) {
        waitpid(child, NULL, 0);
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
    char path[PATH_MAX];

    /* The device number is ours only for as long as the connection lasts. */
    if (is_connected(device) && mount_device_at(mount->config.mountpoint->path) != mount->device) {
        const bool moved = mount_table_locate(mount->device, path);
        const bool disconnected = disconnect(device);

        if (moved) {
            unmount_at(path);
        }
        if (!disconnected) {
            return;
        }
    }
    fuse_session_unmount(mount->session);
}
