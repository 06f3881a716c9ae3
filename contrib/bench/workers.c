#include "workers.h"

#include <err.h>
#include <errno.h>
#include <stdlib.h>

#include "support.h"

#define CACHE_BYTES (UINT64_C(1) << 30)

static void print_log(void *context, enum bc_log_level level, const char *message)
{
    (void)context;
    if (level <= BC_LOG_WARN) {
        warnx("%s", message);
    }
}

struct bc_pool *open_pool(const char *image)
{
    struct bc_config config = BC_CONFIG_INIT;
    struct bc_pool *pool = NULL;

    config.cache_bytes = CACHE_BYTES;
    config.image_io = "buffered"; /* only fills the cache sooner */
    config.log = print_log;
    if (bc_pool_open(image, &config, &pool) != 0) {
        errx(EXIT_FAILURE, "cannot open a pool on %s", image);
    }
    return pool;
}

static uint64_t count_misses(struct bc_pool *pool)
{
    struct bc_stats stats = {0};

    if (pool != NULL && bc_pool_stats(pool, &stats, sizeof(stats)) != 0) {
        errx(EXIT_FAILURE, "cannot get the pool's statistics");
    }
    return stats.misses;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    uint64_t state = worker->index;
    uint64_t reads = 0;
    uint64_t words = 0;

    do {
        words |= worker->read_batch(worker, &state);
        reads += READS_PER_BATCH;
    } while (clock_nanoseconds(CLOCK_MONOTONIC) < worker->deadline);
    worker->reads = reads;
    worker->words = words;
    return NULL;
}

double run_workers(struct worker *const *workers, size_t count, uint64_t milliseconds,
                   struct bc_pool *pool)
{
    const uint64_t misses = count_misses(pool);
    const uint64_t start = clock_nanoseconds(CLOCK_MONOTONIC);
    uint64_t reads = 0;

    for (size_t i = 0; i < count; i++) {
        workers[i]->index = i;
        workers[i]->count = count;
        workers[i]->deadline = start + milliseconds * 1000000U;
        errno = pthread_create(&workers[i]->thread, NULL, work, workers[i]);
        if (errno != 0) {
            err(EXIT_FAILURE, "cannot start a thread");
        }
    }
    for (size_t i = 0; i < count; i++) {
        pthread_join(workers[i]->thread, NULL);
        if (workers[i]->words == 0) {
            errx(EXIT_FAILURE, "read nothing but zeros");
        }
        reads += workers[i]->reads;
    }
    const uint64_t elapsed = clock_nanoseconds(CLOCK_MONOTONIC) - start;

    if (count_misses(pool) != misses) {
        errx(EXIT_FAILURE, "the image does not stay in the cache");
    }
    return (double)reads * 1e9 / (double)elapsed;
}
