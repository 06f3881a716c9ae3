/* The accesses of a replay: straight from the trace, or from a copy after a first pass over it. */
#ifndef REPLAY_SOURCE_H
#define REPLAY_SOURCE_H

#include "base/progress.h"
#include "replay/temporary_trace.h"

/* Each pool takes this many accesses at a time, and so keeps its tables in the processor's cache.
 */
#define SOURCE_CHUNK 65536

/* Starts as all zeros, but for progress. */
struct source {
    struct trace_reader *trace;
    struct progress progress;
    struct trace_access *chunk;
    uint64_t given; /* accesses so far, the chunk's included */
    /* Known after source_survey. */
    struct temporary_trace copy;
    uint64_t total;
    uint64_t distinct_pages; /* an estimate */
    uint64_t *next_use;      /* as struct pool_config has it */
};

/* Takes the arguments of trace_open. source_close must follow, whatever the result. */
int source_open(struct source *source, const char *path, const struct trace_format *format,
                const struct logger *logger, struct failure *failure);
void source_close(struct source *source);

/* Reads the whole trace ahead of source_next. Only with foresight does its length cost memory. */
int source_survey(struct source *source, bool foresight, struct failure *failure);

/* Fills the chunk, and returns like trace_read. */
ssize_t source_next(struct source *source, struct failure *failure);

void source_show_progress(struct source *source);

#endif
