#include "config.h"

#include "base/mount_table.h"

#include <errno.h>
#include <fcntl.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

static unsigned number_option(const struct mntent *mount, const char *name)
{
    const char *const option = hasmntopt(mount, name);

    return option != NULL ? (unsigned)strtoul(option + strlen(name) + 1, NULL, 10) : 0;
}

static FILE *open_table(void)
{
    return setmntent("/proc/self/mounts", "re");
}

/* Closes the table after its last entry. */
static bool next_entry(FILE *table, struct mntent *mount)
{
    /* Two paths, in which any byte may take four, and the options. */
    static char line[9 * PATH_MAX];

    if (table != NULL && getmntent_r(table, mount, line, sizeof line) == NULL) {
        endmntent(table);
        return false;
    }
    return table != NULL;
}

static bool is_blkcache(const struct mntent *mount)
{
    return strcmp(mount->mnt_type, "fuse." PACKAGE_NAME) == 0;
}

bool mount_table_find(const char *path, struct mount_entry *entry)
{
    struct mntent mount;
    bool found = false;

    for (FILE *const table = open_table(); next_entry(table, &mount);) {
        if (strcmp(mount.mnt_dir, path) == 0) {
            found = is_blkcache(&mount);
            *entry = (struct mount_entry){number_option(&mount, "user_id"),
                                          number_option(&mount, "group_id")};
        }
    }
    return found;
}

int mount_open_root(const char *path, const struct mount_entry *entry)
{
    int root = open(path, O_RDONLY | O_CLOEXEC);

    if (root >= 0 || errno != EACCES || geteuid() != 0) {
        return root;
    }
    /* The way there is found as root, since that user may not be able to walk it. */
    const int place = open(path, O_PATH | O_CLOEXEC);
    char again[32];

    snprintf(again, sizeof again, "/proc/self/fd/%d", place);
    if (place >= 0 && setresgid(entry->group, entry->group, entry->group) == 0 &&
        setresuid(entry->user, entry->user, entry->user) == 0) {
        root = open(again, O_RDONLY | O_CLOEXEC);
    }
    if (root >= 0) {
        close(place);
    }
    return root;
}

dev_t mount_device_at(const char *path)
{
    struct statx status;

    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &status) == 0
               ? makedev(status.stx_dev_major, status.stx_dev_minor)
               : 0;
}

bool mount_table_locate(dev_t device, char path[PATH_MAX])
{
    struct mntent mount;
    bool found = false;

    for (FILE *const table = open_table(); next_entry(table, &mount);) {
        if (!found && is_blkcache(&mount) && mount_device_at(mount.mnt_dir) == device) {
            found = snprintf(path, PATH_MAX, "%s", mount.mnt_dir) < PATH_MAX;
        }
    }
    return found;
}
