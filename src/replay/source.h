/* The accesses of a replay: straight from the trace, or from a copy after a first pass over it. */
#ifndef REPLAY_SOURCE_H
#define REPLAY_SOURCE_H

#include "base/progress.h"
#include "replay/temporary_trace.h"

/* Each pool takes this many accesses at a time, and so keeps its tables in the processor's cache.
 */
#define FEED_CHUNK 65536

/* Starts as all zeros, but for progress. */
struct feed {
    struct trace_reader *trace;
    struct progress progress;
    struct trace_access *chunk;
    uint64_t given; /* accesses so far, the chunk's included */
    /* Known after feed_survey. */
    struct spool spool;
    uint64_t total;
    uint64_t distinct_pages; /* an estimate */
    uint64_t *next_use;      /* as struct pool_config has it */
};

/* Takes the arguments of trace_open. feed_close must follow, whatever the result. */
int feed_open(struct feed *feed, const char *path, const struct trace_format *format,
              const struct logger *logger, struct failure *failure);
void feed_close(struct feed *feed);

/* Reads the whole trace ahead of feed_next. Only with foresight does its length cost memory. */
int feed_survey(struct feed *feed, bool foresight, struct failure *failure);

/* Fills the chunk, and returns like trace_read. */
ssize_t feed_next(struct feed *feed, struct failure *failure);

void feed_show_progress(struct feed *feed);

#endif
