/* Runs one trace through several real pools side by side, so that it is read only once. */
#ifndef CTL_SIMULATION_H
#define CTL_SIMULATION_H

#include "pool/pool.h"
#include "trace/reader.h"

struct run {
    const struct policy *policy;
    uint32_t frames;
    struct pool_stats result;
    struct bc_pool *pool; /* during the simulation */
};

struct simulation {
    struct run *runs;
    size_t run_count;
    uint32_t k;
    const char *image; /* a new file to do the I/O on, or NULL to count it only */
};

/* Fills in each run's result. After a failure, the image is removed. */
int simulation_run(struct simulation *simulation, struct trace_reader *trace,
                   struct failure *failure);

#endif
