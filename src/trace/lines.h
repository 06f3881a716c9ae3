/*
 * A text file as people save it, line by line: gzip or not, UTF-8 or UTF-16, with or without a
 * byte-order mark, and with any kind of line ending. Memory does not grow with the file.
 */
#ifndef TRACE_LINES_H
#define TRACE_LINES_H

#include <stdint.h>

#include "base/log.h"

#define LINES_MAX_LENGTH 4096

struct lines;

/* "-" is standard input. path must outlive the reader. */
int lines_open(const char *path, struct lines **opened, struct failure *failure);
void lines_close(struct lines *lines); /* accepts NULL */

/*
 * 1 with the next line, 0 at the end, or an error. The line has no ending, and is the caller's to
 * change until the next call.
 */
int lines_next(struct lines *lines, char **line, struct failure *failure);

/* The file's name for messages, and the number of the latest line. */
const char *lines_name(const struct lines *lines);
uint64_t lines_number(const struct lines *lines);

/* How much of the file has been read, from 0 to 1, or a negative number for a pipe. */
double lines_share_read(const struct lines *lines);

/* Sets the reason to "NAME, line N: " and the text, and returns -EINVAL. */
__attribute__((format(printf, 3, 4))) int
lines_fail(const struct lines *lines, struct failure *failure, const char *format, ...);

#endif
