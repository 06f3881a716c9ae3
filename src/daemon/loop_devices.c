#include "config.h"

#include "daemon/loop_devices.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/loop.h>
#include <linux/mount.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/mount_table.h"
#include "base/subprocess.h"

#define POLL_INTERVAL (2 * MILLISECOND)
#define MAX_DEPTH 16

/* The helper exits with an errno, or with this plus a result. */
#define EXIT_RESULT 200

/* A walk up the stack of block devices. A device is named by its folder in sysfs. */
struct walk {
    int depth;
    int error;
    bool in_use;
};

static bool read_attribute(const char *folder, const char *name, char text[PATH_MAX])
{
    const bool fits = snprintf(text, PATH_MAX, "%s/%s", folder, name) < PATH_MAX;
    const int file = fits ? open(text, O_RDONLY | O_CLOEXEC) : -1;
    const ssize_t length = file >= 0 ? read(file, text, PATH_MAX) : -1;

    if (file >= 0) {
        close(file);
    }
    text[length > 0 ? length - 1 : 0] = '\0'; /* in place of the newline */
    return length > 0;
}

static dev_t number_of(const char *folder)
{
    char text[PATH_MAX];

    return read_attribute(folder, "dev", text) ? mount_parse_device(text) : 0;
}

static int open_device(const char *folder, int flags)
{
    char path[PATH_MAX];
    struct stat status;

    snprintf(path, sizeof path, "/dev%s", strrchr(folder, '/'));
    if (stat(path, &status) != 0 || status.st_rdev != number_of(folder)) {
        return -ENODEV;
    }
    const int device = open(path, O_RDONLY | O_CLOEXEC | flags);
    return device >= 0 ? device : -errno;
}

/* The device that a loop device's file is, or else is on. 0 if this process cannot tell. */
static dev_t device_below(const char *loop, const char *backing_file)
{
    const int device = open_device(loop, 0);
    struct loop_info64 info;
    struct statx status;
    const bool answered = device >= 0 && ioctl(device, LOOP_GET_STATUS64, &info) == 0;

    if (device >= 0) {
        close(device);
    }
    if (answered) {
        return info.lo_rdevice != 0 ? info.lo_rdevice : info.lo_device;
    }
    if (statx(AT_FDCWD, backing_file, AT_STATX_DONT_SYNC, 0, &status) != 0) {
        return 0;
    }
    return S_ISBLK(status.stx_mode) ? makedev(status.stx_rdev_major, status.stx_rdev_minor)
                                    : makedev(status.stx_dev_major, status.stx_dev_minor);
}

/* Through a private copy of the mount where that is allowed, so that umount does not find it busy.
 */
static int open_filesystem(const char *path)
{
    const int flags = O_RDONLY | O_DIRECTORY | O_CLOEXEC;
    const int copy = (int)syscall(SYS_open_tree, AT_FDCWD, path, OPEN_TREE_CLONE | O_CLOEXEC);

    if (copy < 0) {
        return open(path, flags);
    }
    const int root = openat(copy, ".", flags);
    close(copy);
    return root;
}

/* False if no filesystem of the device can be reached from here. */
static bool sync_filesystem(struct walk *walk, dev_t device)
{
    char path[PATH_MAX];
    const int root = mount_table_locate(device, path) ? open_filesystem(path) : -1;

    if (root < 0) {
        return false;
    }
    if (syncfs(root) != 0) {
        walk->error = errno;
    }
    close(root);
    return true;
}

/* Reaches what is out of sight, but waits for the whole machine and reports no error. */
static void sync_everything(struct walk *walk)
{
    sync();
    walk->in_use = true;
}

static void sync_device(struct walk *walk, const char *folder);

/* NOLINTBEGIN(misc-no-recursion): MAX_DEPTH bounds it */

/* Returns false if some loop device could not be told to be on this device or not. */
static bool sync_loops_on(struct walk *walk, dev_t device)
{
    char backing_file[PATH_MAX];
    glob_t loops = {0};
    bool certain = true;

    glob("/sys/block/loop*", 0, NULL, &loops);
    for (size_t i = 0; i < loops.gl_pathc; i++) {
        const char *const loop = loops.gl_pathv[i];

        if (read_attribute(loop, "loop/backing_file", backing_file)) {
            const dev_t below = device_below(loop, backing_file);

            certain &= below != 0;
            if (below == device) {
                sync_device(walk, loop);
            }
        }
    }
    globfree(&loops);
    return certain;
}

/* Returns how many devices a pattern within the folder matches. */
static size_t sync_matching(struct walk *walk, const char *folder, const char *pattern)
{
    char path[PATH_MAX];
    glob_t found = {0};

    snprintf(path, sizeof path, "%s/%s", folder, pattern);
    glob(path, 0, NULL, &found);

    const size_t count = found.gl_pathc;
    for (size_t i = 0; i < count; i++) {
        *strrchr(found.gl_pathv[i], '/') = '\0';
        sync_device(walk, found.gl_pathv[i]);
    }
    globfree(&found);
    return count;
}

/* From the top down, since each layer writes into the cache of the next. */
static void sync_device(struct walk *walk, const char *folder)
{
    const dev_t number = number_of(folder);

    if (walk->depth == MAX_DEPTH) {
        walk->error = ELOOP;
        return;
    }
    walk->depth++;
    sync_loops_on(walk, number);
    const size_t above =
        sync_matching(walk, folder, "*/partition") + sync_matching(walk, folder, "holders/*/dev");
    walk->depth--;

    const bool mounted = sync_filesystem(walk, number);
    /* What else claims a device is a filesystem in another namespace, or one such as btrfs. */
    const int device = open_device(folder, mounted || above > 0 ? 0 : O_EXCL);

    walk->in_use |= mounted;
    if (device >= 0) {
        if (fsync(device) != 0) {
            walk->error = errno;
        }
        close(device);
    } else if (!mounted) {
        sync_everything(walk);
    }
}

/* NOLINTEND(misc-no-recursion) */

int loop_devices_help(const char *argument)
{
    struct walk walk = {0};

    subprocess_keep_only(STDERR_FILENO);
    if (!sync_loops_on(&walk, mount_parse_device(argument)) || access("/sys/block", R_OK) != 0) {
        sync();
    }
    return walk.error != 0 ? walk.error
                           : EXIT_RESULT + (walk.in_use ? LOOP_DEVICES_IN_USE : LOOP_DEVICES_IDLE);
}

static uint64_t requests_done(const struct image *image)
{
    uint64_t sum = 0;

    for (size_t kind = 0; kind < IO_KINDS; kind++) {
        sum += image->counts.requests[kind];
    }
    return sum;
}

static int await_helper(pid_t helper, const struct image *image, uint64_t timeout)
{
    uint64_t deadline = monotonic_now() + timeout;
    uint64_t done = requests_done(image);
    int status = 0;

    for (pid_t ended; (ended = waitpid(helper, &status, WNOHANG)) != helper;) {
        if (ended < 0) {
            return -errno;
        }
        if (requests_done(image) != done) {
            done = requests_done(image);
            deadline = monotonic_now() + timeout;
        } else if (monotonic_now() > deadline) {
            kill(helper, SIGKILL); /* it may last until the mount has gone */
            return -ETIMEDOUT;
        }
        monotonic_sleep(POLL_INTERVAL);
    }
    if (!WIFEXITED(status)) {
        return -EINTR;
    }
    return WEXITSTATUS(status) >= EXIT_RESULT ? WEXITSTATUS(status) - EXIT_RESULT
                                              : -WEXITSTATUS(status);
}

int loop_devices_sync(dev_t mount, const struct image *image, uint64_t timeout)
{
    char number[32];
    char *const command[] = {LOOP_DEVICES_HELPER, number, NULL};
    pid_t helper = 0;

    snprintf(number, sizeof number, "%u:%u", major(mount), minor(mount));

    /* It inherits the blocked signals, so a SIGTERM to the whole group leaves it at work. */
    const int error = posix_spawn(&helper, "/proc/self/exe", NULL, NULL, command, environ);
    return error == 0 ? await_helper(helper, image, timeout) : -error;
}
