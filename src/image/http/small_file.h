/* Reading a file of settings or certificates whole. It may be a pipe. */
#ifndef IMAGE_HTTP_SMALL_FILE_H
#define IMAGE_HTTP_SMALL_FILE_H

#include <stddef.h>

/* *text is for free, and has a null byte after *length others. -EFBIG past the limit. */
int small_file_read(const char *path, size_t limit, char **text, size_t *length);

#endif
