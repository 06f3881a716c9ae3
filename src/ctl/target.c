#include "config.h"

#include "ctl/target.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/program.h"

/* A daemon that unmounts ends its connection first, and may then have to run fusermount3. */
#define UNMOUNT_PATIENCE (SECOND / 2)

#define HOW_TO_LIST "\"findmnt -t fuse.blkcache\" lists"

bool target_await_unmount(const struct target *target, uint64_t deadline)
{
    /* The table signals each change since it was opened. */
    struct pollfd table = {.fd = open("/proc/self/mounts", O_RDONLY | O_CLOEXEC),
                           .events = POLLPRI};
    struct mount_entry entry;
    bool mounted = true;

    for (uint64_t now; (mounted = mount_table_find(target->mountpoint, &entry)) &&
                       (now = monotonic_now()) < deadline;) {
        const struct timespec rest = monotonic_timespec(deadline - now);

        ppoll(&table, 1, &rest, NULL);
    }
    if (table.fd >= 0) {
        close(table.fd);
    }
    return !mounted;
}

bool target_has_gone(const struct target *target)
{
    return target_await_unmount(target, monotonic_now() + UNMOUNT_PATIENCE);
}

/* The command that it suggests can be pasted into a shell, whatever the mountpoint is called. */
static int report_death(const struct target *target)
{
    static const char plain[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789/._-";
    const char *const path = target->mountpoint;
    const char *const quote = path[strspn(path, plain)] != '\0' ? "'" : "";
    char word[4 * PATH_MAX];
    char *end = word;

    for (const char *next = path; *next != '\0'; next++) {
        if (*next == '\'') {
            end = stpcpy(end, "'\\'");
        }
        *end++ = *next;
    }
    *end = '\0';
    return program_say(EXIT_FAILURE,
                       "%s: its daemon has died; run \"fusermount3 -u %s%s%s\" and mount it again",
                       target->name, quote, word, quote);
}

int target_complain(const struct target *target, const char *action, int error)
{
    switch (error) {
    case ENOTCONN:
    case ECONNABORTED:
        if (target->root >= 0 && target_has_gone(target)) {
            return program_say(EXIT_FAILURE, "%s: cannot %s: it was unmounted meanwhile",
                               target->name, action);
        }
        return report_death(target);
    case ESHUTDOWN:
        return program_say(EXIT_FAILURE, "%s: cannot %s: it is being unmounted", target->name,
                           action);
    case EACCES:
        return program_say(EXIT_FAILURE,
                           "%s: cannot %s: %s; try as root or the user who mounted it",
                           target->name, action, strerror(error));
    case EPERM:
        return program_say(EXIT_FAILURE, "%s: cannot %s: only root and the user who mounted it may",
                           target->name, action);
    case ENOTTY:
        return program_say(EXIT_FAILURE, "%s: cannot %s: its daemon is too old; mount it again",
                           target->name, action);
    default:
        return program_say(EXIT_FAILURE, "%s: cannot %s: %s", target->name, action,
                           strerror(error));
    }
}

/* The canonical form of a path, or of its directory if the path itself cannot be looked at. */
static int resolve(const char *name, char path[PATH_MAX])
{
    char copy[PATH_MAX];

    if (realpath(name, path) != NULL) {
        return 0;
    }
    const int error = errno;
    if (error != EACCES && error != ENOTCONN && error != ENOTDIR) {
        return error;
    }
    /* A trailing slash makes realpath look into a mount, which may be dead or closed to us. */
    snprintf(copy, sizeof copy, "%s", name);
    for (size_t length = strlen(copy); length > 1 && copy[length - 1] == '/';) {
        copy[--length] = '\0';
    }
    if (realpath(copy, path) != NULL) {
        return 0;
    }
    return error != ENOTDIR && realpath(dirname(copy), path) != NULL ? 0 : error;
}

int target_find(struct target *target, const char *name)
{
    const int error = resolve(name, target->mountpoint);

    target->name = name;
    target->root = -1;
    if (error != 0) {
        return program_say(EXIT_FAILURE, "%s: %s; " HOW_TO_LIST " the blkcache mounts", name,
                           strerror(error));
    }
    if (mount_table_find(target->mountpoint, &target->entry) ||
        mount_table_find(dirname(target->mountpoint), &target->entry)) {
        return 0;
    }
    return program_say(EXIT_FAILURE, "%s: is not a blkcache mount; " HOW_TO_LIST " them", name);
}

int target_enter(struct target *target)
{
    target->root = mount_open_root(target->mountpoint, &target->entry);
    return target->root >= 0 ? 0 : -errno;
}

int target_open(struct target *target, const char *name)
{
    if (target_find(target, name) != 0) {
        return EXIT_FAILURE;
    }
    const int error = target_enter(target);
    return error == 0 ? 0 : target_complain(target, "open it", -error);
}

void target_close(struct target *target)
{
    if (target->root >= 0) {
        close(target->root);
        target->root = -1;
    }
}

int target_open_file(const struct target *target, int access)
{
    const int copy = fcntl(target->root, F_DUPFD_CLOEXEC, 0);
    DIR *const directory = copy >= 0 ? fdopendir(copy) : NULL;
    int file = -ENOENT;

    if (directory == NULL) {
        return copy >= 0 ? copy : -errno; /* the mountpoint is the file */
    }
    rewinddir(directory); /* the copy shares its position with earlier ones */
    for (const struct dirent *entry; file == -ENOENT && (entry = readdir(directory)) != NULL;) {
        if (entry->d_type == DT_REG) {
            file = openat(copy, entry->d_name, access | O_CLOEXEC);
            file = file >= 0 ? file : -errno;
        }
    }
    closedir(directory);
    return file;
}
