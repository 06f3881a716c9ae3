/*
 * Prints how many cached pages a second some threads reach, through libblkcache's read guards or
 * by a 4 KiB pread from the kernel's page cache.
 *
 *   bench-library guard|pread IMAGE THREADS MILLISECONDS
 *
 * Either way each access picks a page of IMAGE at random, and reads a random word of it.
 */
#include "support.h"

#include <blkcache/blkcache.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define CACHE_BYTES (UINT64_C(1) << 30)
#define WORDS_PER_PAGE (BC_PAGE_SIZE / sizeof(uint64_t))
#define MAX_THREADS 64
#define ACCESSES_PER_CLOCK_READ 1024

struct worker {
    pthread_t thread;
    struct bc_pool *pool; /* NULL for pread */
    int file;             /* its own, so that threads do not share a reference count */
    uint32_t pages;
    uint64_t deadline;
    uint64_t seed;
    uint64_t accesses; /* set when the thread ends */
    uint64_t words;    /* likewise: all words read, ORed */
};

static uint64_t read_word(const struct worker *worker, uint64_t page, size_t index)
{
    uint64_t word;

    if (worker->pool != NULL) {
        BC_READ_GUARD(guard);
        const int result = bc_read_guard_fetch(&guard, worker->pool, page);

        if (result != 0) {
            errx(EXIT_FAILURE, "cannot fetch a page: %s", strerror(-result));
        }
        memcpy(&word, guard.data + index * sizeof(word), sizeof(word));
        return word;
    }
    alignas(BC_PAGE_SIZE) uint64_t copy[WORDS_PER_PAGE];

    if (pread(worker->file, copy, sizeof(copy), (off_t)(page * BC_PAGE_SIZE)) != BC_PAGE_SIZE) {
        errx(EXIT_FAILURE, "a read failed or was short");
    }
    return copy[index];
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    uint64_t generator = worker->seed;
    uint64_t accesses = 0;
    uint64_t words = 0;

    do {
        for (unsigned i = 0; i < ACCESSES_PER_CLOCK_READ; i++) {
            const uint64_t bits = next_random(&generator);

            words |= read_word(worker, random_below(bits, worker->pages), bits % WORDS_PER_PAGE);
        }
        accesses += ACCESSES_PER_CLOCK_READ;
    } while (clock_nanoseconds(CLOCK_MONOTONIC) < worker->deadline);
    worker->accesses = accesses;
    worker->words = words;
    return NULL;
}

static void print_log(void *context, enum bc_log_level level, const char *message)
{
    (void)context;
    if (level <= BC_LOG_WARN) {
        warnx("%s", message);
    }
}

static struct bc_pool *open_pool(const char *image)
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

static struct worker make_worker(const char *image, struct bc_pool *pool, uint64_t seed)
{
    const int file = open(image, O_RDONLY);
    struct stat status;

    if (file < 0 || fstat(file, &status) != 0) {
        err(EXIT_FAILURE, "%s", image);
    }
    return (struct worker){
        .pool = pool,
        .file = file,
        .pages = (uint32_t)(status.st_size / BC_PAGE_SIZE),
        .seed = seed,
    };
}

/* Runs the workers side by side, and returns their accesses per second. */
static double run_workers(struct worker *workers, size_t count, uint64_t milliseconds)
{
    const uint64_t start = clock_nanoseconds(CLOCK_MONOTONIC);
    uint64_t accesses = 0;

    for (size_t i = 0; i < count; i++) {
        workers[i].deadline = start + milliseconds * 1000000U;
        errno = pthread_create(&workers[i].thread, NULL, work, &workers[i]);
        if (errno != 0) {
            err(EXIT_FAILURE, "cannot start a thread");
        }
    }
    for (size_t i = 0; i < count; i++) {
        pthread_join(workers[i].thread, NULL);
        if (workers[i].words == 0) {
            errx(EXIT_FAILURE, "read nothing but zeros");
        }
        accesses += workers[i].accesses;
    }
    return (double)accesses * 1e9 / (double)(clock_nanoseconds(CLOCK_MONOTONIC) - start);
}

int main(int argc, char **argv)
{
    if (argc != 5 || (strcmp(argv[1], "guard") != 0 && strcmp(argv[1], "pread") != 0)) {
        errx(2, "usage: bench-library guard|pread IMAGE THREADS MILLISECONDS");
    }
    const char *image = argv[2];
    const size_t threads = (size_t)parse_count(argv[3], MAX_THREADS);
    const uint64_t milliseconds = parse_count(argv[4], UINT32_MAX);
    struct bc_pool *pool = strcmp(argv[1], "guard") == 0 ? open_pool(image) : NULL;
    struct worker workers[MAX_THREADS] = {0};

    for (size_t i = 0; i < threads; i++) {
        workers[i] = make_worker(image, pool, i);
    }
    for (uint64_t page = 0; page < workers[0].pages; page++) {
        read_word(&workers[0], page, 0);
    }

    const uint64_t misses = count_misses(pool);
    const double rate = run_workers(workers, threads, milliseconds);

    if (count_misses(pool) != misses) {
        errx(EXIT_FAILURE, "%s does not stay in the cache", image);
    }
    printf("%.0f\n", rate);
    return bc_pool_close(pool) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
