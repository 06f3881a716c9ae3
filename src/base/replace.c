#include "config.h"

#include "base/replace.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

void replace_find_place(const char *path, struct place_of_file *place)
{
    char copy[PATH_MAX];
    const bool exists = realpath(path, place->file) != NULL;

    snprintf(copy, sizeof copy, "%s", exists ? place->file : path);
    const char *const folder = dirname(copy);
    const bool has_folder = realpath(folder, place->folder) != NULL;

    if (!has_folder) {
        snprintf(place->folder, sizeof place->folder, "%s", folder);
    }
    if (exists) {
        return;
    }
    const char *const slash = strrchr(path, '/');
    if (!has_folder || snprintf(place->file, sizeof place->file, "%s/%s", place->folder,
                                slash != NULL ? slash + 1 : path) >= PATH_MAX) {
        snprintf(place->file, sizeof place->file, "%s", path);
    }
}

bool replace_write_and_close(int descriptor, const uint8_t *bytes, size_t length)
{
    ssize_t written = 0;

    if (descriptor < 0) {
        return false;
    }
    for (; length > 0 && (written = write(descriptor, bytes, length)) > 0; bytes += written) {
        length -= (size_t)written;
    }
    /* A pipe or a terminal cannot be synced. */
    const bool complete = length == 0 && (fsync(descriptor) == 0 || errno == EINVAL);
    return close(descriptor) == 0 && complete;
}

bool replace_file(const struct place_of_file *place, const uint8_t *bytes, size_t length,
                  mode_t mode)
{
    char draft[PATH_MAX + 32];

    snprintf(draft, sizeof draft, "%s/.blkcache-XXXXXX", place->folder);
    const int descriptor = mkostemp(draft, O_CLOEXEC);
    if (descriptor < 0) {
        return false;
    }
    /* Some file systems have no modes, which is no reason to fail. */
    fchmod(descriptor, mode);
    if (replace_write_and_close(descriptor, bytes, length) && rename(draft, place->file) == 0) {
        return true;
    }
    const int error = errno;
    unlink(draft);
    errno = error;
    return false;
}

bool replace_sync_name(const char *path)
{
    char copy[PATH_MAX];

    snprintf(copy, sizeof copy, "%s", path);

    const int folder = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0) {
        return true; /* a folder that may be written but not read */
    }
    const bool synced = fsync(folder) == 0 || errno == EINVAL;
    close(folder);
    return synced;
}
