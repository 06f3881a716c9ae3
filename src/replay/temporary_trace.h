/* Accesses, kept in a temporary file without a name: written once, and then read once. */
#ifndef REPLAY_TEMPORARY_TRACE_H
#define REPLAY_TEMPORARY_TRACE_H

#include <stdio.h>

#include "trace/reader.h"

/* Starts as all zeros. */
struct spool {
    FILE *file;
    const char *folder;
    struct trace_access first; /* of the run of consecutive pages that is being written or read */
    uint32_t length;
};

/* In TMPDIR, or else in /var/tmp, which unlike /tmp is seldom kept in memory. */
int spool_open(struct spool *spool, struct failure *failure);
void spool_close(struct spool *spool);

int spool_write(struct spool *spool, const struct trace_access *accesses, size_t count,
                struct failure *failure);

/* Ends the writing. */
int spool_rewind(struct spool *spool, struct failure *failure);

/* Like trace_read. */
ssize_t spool_read(struct spool *spool, struct trace_access *accesses, size_t capacity,
                   struct failure *failure);

#endif
