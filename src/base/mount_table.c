#include "config.h"

#include "base/mount_table.h"

#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static unsigned number_option(const struct mntent *mount, const char *name)
{
    const char *const option = hasmntopt(mount, name);

    return option != NULL ? (unsigned)strtoul(option + strlen(name) + 1, NULL, 10) : 0;
}

bool mount_table_find(const char *path, struct mount_entry *entry)
{
    /* Two paths, in which any byte may take four, and the options. */
    static char line[9 * PATH_MAX];
    FILE *const table = setmntent("/proc/self/mounts", "re");
    struct mntent mount;
    bool found = false;

    if (table == NULL) {
        return false;
    }
    while (getmntent_r(table, &mount, line, sizeof line) != NULL) {
        if (strcmp(mount.mnt_dir, path) == 0) {
            found = strcmp(mount.mnt_type, "fuse." PACKAGE_NAME) == 0;
            *entry = (struct mount_entry){number_option(&mount, "user_id"),
                                          number_option(&mount, "group_id")};
        }
    }
    endmntent(table);
    return found;
}
