#include "config.h"

#include "ctl/output.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct place {
    char file[PATH_MAX]; /* with links resolved, so that they stay links */
    char folder[PATH_MAX];
};

static void find_place(const char *path, struct place *place)
{
    char copy[PATH_MAX];

    if (realpath(path, place->file) == NULL) {
        snprintf(place->file, sizeof place->file, "%s", path);
    }
    memcpy(copy, place->file, strlen(place->file) + 1);
    snprintf(place->folder, sizeof place->folder, "%s", dirname(copy));
}

/* other is NULL for standard input. */
static bool is_file(const struct stat *status, const char *other)
{
    struct stat input;

    return (other != NULL ? stat(other, &input) : fstat(STDIN_FILENO, &input)) == 0 &&
           input.st_dev == status->st_dev && input.st_ino == status->st_ino;
}

int output_check(const char *path, const char *trace, const char *image, struct failure *failure)
{
    struct place place;
    struct stat status;
    const char *mistake = NULL;
    const bool exists = stat(path, &status) == 0;

    if (!exists && (errno != ENOENT || *path == '\0')) {
        return failure_from_errno(failure, path, "write it");
    }
    if (!exists) {
        mistake = lstat(path, &status) == 0 ? "a link to nothing" : NULL;
    } else if (is_file(&status, strcmp(trace, "-") != 0 ? trace : NULL)) {
        mistake = "the trace itself";
    } else if (image != NULL && is_file(&status, image)) {
        mistake = "the image itself";
    } else if (S_ISDIR(status.st_mode) || S_ISBLK(status.st_mode)) {
        mistake = S_ISDIR(status.st_mode) ? "a directory" : "a block device";
    }
    if (mistake != NULL) {
        return FAIL(failure, -EINVAL, "%s is %s; name another file to write", path, mistake);
    }
    find_place(path, &place);
    if ((exists && access(path, W_OK) != 0) ||
        ((!exists || S_ISREG(status.st_mode)) && access(place.folder, W_OK | X_OK) != 0)) {
        return failure_from_errno(failure, path, "write it");
    }
    return 0;
}

/* Closes the descriptor, which may be -1. False with errno set. */
static bool write_and_close(int descriptor, const char *bytes, size_t length)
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

static mode_t new_file_mode(void)
{
    const mode_t mask = umask(0);

    umask(mask);
    return 0666 & ~mask;
}

int output_write(const char *path, const char *bytes, size_t length, struct failure *failure)
{
    struct place place;
    struct stat status;
    char draft[PATH_MAX + 32];
    const bool exists = stat(path, &status) == 0;

    if (exists && !S_ISREG(status.st_mode)) {
        return write_and_close(open(path, O_WRONLY | O_CLOEXEC | O_NOCTTY), bytes, length)
                   ? 0
                   : failure_from_errno(failure, path, "write it");
    }
    find_place(path, &place);
    snprintf(draft, sizeof draft, "%s/.blkcachectl-XXXXXX", place.folder);
    const int descriptor = mkostemp(draft, O_CLOEXEC);
    if (descriptor < 0) {
        return failure_from_errno(failure, path, "write it");
    }
    /* Some file systems have no modes, which is no reason to fail. */
    fchmod(descriptor, exists ? status.st_mode & 0777 : new_file_mode());
    if (write_and_close(descriptor, bytes, length) && rename(draft, place.file) == 0) {
        return 0;
    }
    const int error = failure_from_errno(failure, path, "write it");
    unlink(draft);
    return error;
}
