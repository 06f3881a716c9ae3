#include "config.h"

#include "ctl/target.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "base/program.h"

int target_complain(const struct target *target, const char *action, int error)
{
    switch (error) {
    case ENOTCONN:
    case ECONNABORTED:
        return program_say(EXIT_FAILURE,
                           "%s: its daemon has died; run \"fusermount3 -u %s\" and mount it again",
                           target->name, target->mountpoint);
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
    if (error != EACCES && error != ENOTCONN) {
        return error;
    }
    /* A trailing slash makes realpath look into a mount, which may be dead or closed to us. */
    snprintf(copy, sizeof copy, "%s", name);
    for (size_t length = strlen(copy); length > 1 && copy[length - 1] == '/';) {
        copy[--length] = '\0';
    }
    return realpath(copy, path) != NULL || realpath(dirname(copy), path) != NULL ? 0 : error;
}

static int find_mount(struct target *target, struct mount_entry *entry)
{
    const int error = resolve(target->name, target->mountpoint);

    if (error != 0) {
        return program_say(EXIT_FAILURE, "%s: %s", target->name, strerror(error));
    }
    if (mount_table_find(target->mountpoint, entry) ||
        mount_table_find(dirname(target->mountpoint), entry)) {
        return 0;
    }
    return program_say(EXIT_FAILURE,
                       "%s: is not a blkcache mount; \"findmnt -t fuse.blkcache\" lists them",
                       target->name);
}

int target_open(struct target *target, const char *name)
{
    struct mount_entry entry = {0};

    target->name = name;
    target->root = -1;
    if (find_mount(target, &entry) != 0) {
        return EXIT_FAILURE;
    }
    target->root = open(target->mountpoint, O_RDONLY | O_CLOEXEC);
    if (target->root < 0 && errno == EACCES && geteuid() == 0) {
        /* The way there is found as root, since that user may not be able to walk it. */
        const int place = open(target->mountpoint, O_PATH | O_CLOEXEC);
        char again[32];

        snprintf(again, sizeof again, "/proc/self/fd/%d", place);
        if (place >= 0 && setresgid(entry.group, entry.group, entry.group) == 0 &&
            setresuid(entry.user, entry.user, entry.user) == 0) {
            target->root = open(again, O_RDONLY | O_CLOEXEC);
        }
        if (target->root >= 0) {
            close(place);
        }
    }
    return target->root >= 0 ? 0 : target_complain(target, "open it", errno);
}

void target_close(struct target *target)
{
    if (target->root >= 0) {
        close(target->root);
        target->root = -1;
    }
}

int target_open_file(const struct target *target)
{
    const int copy = fcntl(target->root, F_DUPFD_CLOEXEC, 0);
    DIR *const directory = copy >= 0 ? fdopendir(copy) : NULL;
    int file = -ENOENT;

    if (directory == NULL) {
        return copy >= 0 ? copy : -errno; /* the mountpoint is the file */
    }
    for (const struct dirent *entry; file == -ENOENT && (entry = readdir(directory)) != NULL;) {
        if (entry->d_type == DT_REG) {
            file = openat(copy, entry->d_name, O_RDONLY | O_CLOEXEC);
            file = file >= 0 ? file : -errno;
        }
    }
    closedir(directory);
    return file;
}
