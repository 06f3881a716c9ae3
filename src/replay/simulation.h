/* Runs one trace through several real pools side by side, so that it is read only once. */
#ifndef REPLAY_SIMULATION_H
#define REPLAY_SIMULATION_H

#include "pool/pool.h"
#include "replay/source.h"

#define MAX_SIZES 64
#define MAX_POLICIES 16

/* One size with one policy. */
struct run {
    struct pool_stats result;
    struct bc_pool *pool; /* during the simulation */
};

struct simulation {
    uint32_t frames[MAX_SIZES];
    size_t size_count;
    const struct policy *policies[MAX_POLICIES];
    size_t policy_count;
    uint32_t k;
    const char *image_path; /* a new file to do the I/O on, or NULL to count it only */
    /* From simulation_open on. */
    struct image *image;
    struct run (*runs)[MAX_POLICIES]; /* by size, then by policy */
};

/* Creates the image. simulation_close must follow, and removes it again unless keep is set. */
int simulation_open(struct simulation *simulation, struct failure *failure);
void simulation_close(struct simulation *simulation, bool keep);

/* Fills in each run's result. Without sizes, it first picks them from the trace. */
int simulation_run(struct simulation *simulation, struct source *source, struct failure *failure);

double simulation_miss_ratio(const struct simulation *simulation, size_t size, size_t policy);

#endif
