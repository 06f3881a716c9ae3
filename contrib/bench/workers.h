/* Threads that read cached pages side by side, for a while. */
#ifndef BENCH_WORKERS_H
#define BENCH_WORKERS_H

#include <blkcache/blkcache.h>
#include <pthread.h>
#include <stddef.h>
#include <stdint.h>

#define MAX_THREADS 64
#define READS_PER_BATCH 1024
#define WORDS_PER_PAGE (BC_PAGE_SIZE / sizeof(uint64_t))

struct worker {
    /*
     * Reads READS_PER_BATCH pages, and returns a word of each, ORed. The state is the thread's own,
     * and starts as the worker's index.
     */
    uint64_t (*read_batch)(const struct worker *worker, uint64_t *state);
    uint32_t pages;

    /* Set by run_workers. */
    size_t index;
    size_t count;
    pthread_t thread;
    uint64_t deadline;
    uint64_t reads;
    uint64_t words;
};

/* Opens a pool that is large enough for the benchmark's images. Exits if it cannot. */
struct bc_pool *open_pool(const char *image);

/* Returns the workers' reads a second. Exits if the pool, which may be NULL, has a miss. */
double run_workers(struct worker *const *workers, size_t count, uint64_t milliseconds,
                   struct bc_pool *pool);

#endif
