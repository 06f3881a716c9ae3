/* A file of results, which is written whole or not at all, and never over an input. */
#ifndef REPLAY_OUTPUT_H
#define REPLAY_OUTPUT_H

#include <stddef.h>

#include "base/log.h"

/*
 * Changes nothing. Fails if the file cannot be written, or is the trace ("-" for standard input)
 * or the image (NULL for none), which must both exist by now.
 */
int output_check(const char *path, const char *trace, const char *image, struct failure *failure);

/* A regular file is replaced in one step. A pipe or a terminal is written to. */
int output_write(const char *path, const char *text, size_t length, struct failure *failure);

#endif
