#include "config.h"

#include "base/mount_table.h"

#include <errno.h>
#include <fcntl.h>
#include <mntent.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/subprocess.h"

/* The kernel writes a blank, a tab, a newline and a backslash as \ and three octal digits. */
static const char *unescape(char *text)
{
    char *out = text;

    for (const char *in = text; *in != '\0'; in++) {
        if (*in == '\\' && strspn(in + 1, "01234567") >= 3) {
            *out++ = (char)((in[1] - '0') << 6 | (in[2] - '0') << 3 | (in[3] - '0'));
            in += 3;
        } else {
            *out++ = *in;
        }
    }
    *out = '\0';
    return text;
}

static char *skip_to_field(char **rest, int skipped)
{
    while (skipped-- > 0) {
        strsep(rest, " \n");
    }
    return strsep(rest, " \n");
}

/* ID PARENT MAJOR:MINOR ROOT PATH OPTIONS [TAG]... - TYPE SOURCE OPTIONS; see proc(5). */
static bool parse_line(struct mount_table *table)
{
    char *head = table->line;
    char *tail = strstr(head, " - ");
    const char *const device = skip_to_field(&head, 2);
    char *const path = skip_to_field(&head, 1);

    table->mount_options = skip_to_field(&head, 0);
    if (tail == NULL || table->mount_options == NULL) {
        return false;
    }
    tail += strlen(" - ");
    table->path = unescape(path);
    table->device = mount_parse_device(device);
    table->type = skip_to_field(&tail, 0);
    table->filesystem_options = skip_to_field(&tail, 1);
    return table->filesystem_options != NULL;
}

dev_t mount_parse_device(const char *text)
{
    char *end = NULL;
    const unsigned major = (unsigned)strtoul(text, &end, 10);

    return *end == ':' ? makedev(major, (unsigned)strtoul(end + 1, NULL, 10)) : 0;
}

bool mount_table_next(struct mount_table *table)
{
    if (table->file == NULL && (table->file = fopen("/proc/self/mountinfo", "re")) == NULL) {
        return false;
    }
    while (getline(&table->line, &table->capacity, table->file) > 0) {
        if (parse_line(table)) {
            return true;
        }
    }
    fclose(table->file);
    free(table->line);
    *table = (struct mount_table){0};
    return false;
}

static const char *find_option(const char *list, const char *name)
{
    return hasmntopt(&(const struct mntent){.mnt_opts = (char *)list}, name);
}

static unsigned number_option(const struct mount_table *table, const char *name)
{
    const char *const option = find_option(table->filesystem_options, name);

    return option != NULL ? (unsigned)strtoul(option + strlen(name) + 1, NULL, 10) : 0;
}

bool mount_table_find(const char *path, struct mount_entry *entry)
{
    bool found = false;

    for (struct mount_table table = {0}; mount_table_next(&table);) {
        if (strcmp(table.path, path) == 0) {
            found = strcmp(table.type, "fuse." PACKAGE_NAME) == 0;
            *entry = (struct mount_entry){number_option(&table, "user_id"),
                                          number_option(&table, "group_id")};
        }
    }
    return found;
}

bool mount_table_has_option(const char *path, const char *option)
{
    bool found = false;

    for (struct mount_table table = {0}; mount_table_next(&table);) {
        if (strcmp(table.path, path) == 0) {
            found = find_option(table.mount_options, option) != NULL ||
                    find_option(table.filesystem_options, option) != NULL;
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
    bool found = false;

    for (struct mount_table table = {0}; mount_table_next(&table);) {
        if (!found && table.device == device && mount_device_at(table.path) == device) {
            found = snprintf(path, PATH_MAX, "%s", table.path) < PATH_MAX;
        }
    }
    return found;
}

int mount_remove(const char *path, bool lazy)
{
    const char *const command[] = {"fusermount3", lazy ? "-uqz" : "-uq", "--", path, NULL};

    if (umount2(path, lazy ? MNT_DETACH : 0) == 0) {
        return 0;
    }
    if (errno != EPERM) {
        return -errno;
    }
    const int status = subprocess_run(command, SUBPROCESS_QUIET);
    return status <= 0 ? status : -EBUSY;
}
