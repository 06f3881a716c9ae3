/* Accesses, kept in a temporary file without a name: written once, and then read once. */
#ifndef REPLAY_TEMPORARY_TRACE_H
#define REPLAY_TEMPORARY_TRACE_H

#include <stdio.h>

#include "trace/reader.h"

/* Starts as all zeros. */
struct temporary_trace {
    FILE *file;
    const char *folder;
    struct trace_access first; /* of the run of consecutive pages that is being written or read */
    uint32_t length;
};

/* In TMPDIR, or else in /var/tmp, which unlike /tmp is seldom kept in memory. */
int temporary_trace_open(struct temporary_trace *copy, struct failure *failure);
void temporary_trace_close(struct temporary_trace *copy);

int temporary_trace_write(struct temporary_trace *copy, const struct trace_access *accesses,
                          size_t count, struct failure *failure);

/* Ends the writing. */
int temporary_trace_rewind(struct temporary_trace *copy, struct failure *failure);

/* Like trace_read. */
ssize_t temporary_trace_read(struct temporary_trace *copy, struct trace_access *accesses,
                             size_t capacity, struct failure *failure);

#endif
