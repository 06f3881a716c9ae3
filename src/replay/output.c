#include "config.h"

#include "replay/output.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/replace.h"
#include "cachefile/cachefile.h"

/* other is NULL for standard input. */
static bool is_file(const struct stat *status, const char *other)
{
    struct stat input;

    return (other != NULL ? stat(other, &input) : fstat(STDIN_FILENO, &input)) == 0 &&
           input.st_dev == status->st_dev && input.st_ino == status->st_ino;
}

int output_check(const char *path, const char *trace, const char *image, struct failure *failure)
{
    struct place_of_file place;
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
    } else if (cachefile_is_at(path)) {
        mistake = "a cache file";
    } else if (S_ISDIR(status.st_mode) || S_ISBLK(status.st_mode)) {
        mistake = S_ISDIR(status.st_mode) ? "a directory" : "a block device";
    }
    if (mistake != NULL) {
        return FAIL(failure, -EINVAL, "%s is %s; name another file to write", path, mistake);
    }
    replace_find_place(path, &place);
    if ((exists && access(path, W_OK) != 0) ||
        ((!exists || S_ISREG(status.st_mode)) && access(place.folder, W_OK | X_OK) != 0)) {
        return failure_from_errno(failure, path, "write it");
    }
    return 0;
}

static mode_t new_file_mode(void)
{
    const mode_t mask = umask(0);

    umask(mask);
    return 0666 & ~mask;
}

int output_write(const char *path, const char *text, size_t length, struct failure *failure)
{
    const uint8_t *const bytes = (const uint8_t *)text;
    struct place_of_file place;
    struct stat status;
    const bool exists = stat(path, &status) == 0;

    replace_find_place(path, &place);

    const bool written =
        exists && !S_ISREG(status.st_mode)
            ? replace_write_and_close(open(path, O_WRONLY | O_CLOEXEC | O_NOCTTY), bytes, length)
            : replace_file(&place, bytes, length, exists ? status.st_mode & 0777 : new_file_mode());
    return written ? 0 : failure_from_errno(failure, path, "write it");
}
