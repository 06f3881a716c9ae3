#include "config.h"

#include "image/name.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define DELETED " (deleted)"

static bool examine_file(const struct image *image, struct statx *status)
{
    return image_holder(image) >= 0 &&
           statx(image_holder(image), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
                 STATX_TYPE | STATX_NLINK | STATX_INO, status) == 0 &&
           S_ISREG(status->stx_mode);
}

bool image_loses_changes(const struct image *image)
{
    struct statx status;

    return image_was_changed(image) && examine_file(image, &status) && status.stx_nlink == 0;
}

bool image_name_has_changed(const struct image *image, const char *path, char name[PATH_MAX])
{
    struct statx status;
    char link[32];

    snprintf(link, sizeof link, "/proc/self/fd/%d", image_holder(image));

    const ssize_t length = examine_file(image, &status) ? readlink(link, name, PATH_MAX - 1) : -1;
    if (length < 0 || *path != '/') {
        return false;
    }
    name[length] = '\0';
    if (strcmp(name, path) == 0) {
        return false;
    }
    if ((size_t)length > strlen(DELETED) && strcmp(name + length - strlen(DELETED), DELETED) == 0) {
        snprintf(name, PATH_MAX, "%s (inode %llu)",
                 status.stx_nlink > 0 ? "a file of another name" : "a deleted file",
                 (unsigned long long)status.stx_ino);
    }
    return true;
}
