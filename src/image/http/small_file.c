#include "config.h"

#include "image/http/small_file.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

int small_file_read(const char *path, size_t limit, char **text, size_t *length)
{
    FILE *const file = fopen(path, "re");

    if (file == NULL) {
        return -errno;
    }
    char *const bytes = malloc(limit + 1);
    const size_t count = bytes != NULL ? fread(bytes, 1, limit + 1, file) : 0;
    const int error = bytes == NULL ? -ENOMEM : ferror(file) ? -errno : count > limit ? -EFBIG : 0;

    fclose(file);
    if (bytes == NULL || error != 0) {
        free(bytes);
        return error;
    }
    bytes[count] = '\0';
    *text = bytes;
    *length = count;
    return 0;
}
