/* Running another program to its end, without a shell. */
#ifndef BASE_SUBPROCESS_H
#define BASE_SUBPROCESS_H

#include <stddef.h>

enum subprocess_output {
    SUBPROCESS_SHOWN,
    SUBPROCESS_QUIET /* its standard error is discarded */
};

/*
 * The command starts with the program's path or name and ends with NULL. Returns its exit status,
 * or a negative errno if it could not be run; -EINTR if a signal ended it.
 */
int subprocess_run(const char *const *command, enum subprocess_output output);

/* The same, and keeps the start of its standard output, as a text. */
int subprocess_read(const char *const *command, char *output, size_t capacity);

/* For a child of fork: closes all descriptors but this one. */
void subprocess_keep_only(int descriptor);

#endif
