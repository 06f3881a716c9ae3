/*
 * Prints how many cached pages a second some threads reach, through libblkcache's read guards or
 * by a 4 KiB pread from the kernel's page cache.
 *
 *   bench-library guard|pread IMAGE THREADS MILLISECONDS
 *
 * Either way each access picks a page of IMAGE at random, and reads a random word of it.
 */
#include "support.h"
#include "workers.h"

#include <blkcache/blkcache.h>
#include <err.h>
#include <fcntl.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct reader {
    struct worker worker;
    struct bc_pool *pool; /* NULL for pread */
    int file;             /* its own, so that threads do not share a reference count */
};

static uint64_t read_word(const struct reader *reader, uint64_t page, size_t index)
{
    uint64_t word;

    if (reader->pool != NULL) {
        BC_READ_GUARD(guard);
        const int result = bc_read_guard_fetch(&guard, reader->pool, page);

        if (result != 0) {
            errx(EXIT_FAILURE, "cannot fetch a page: %s", strerror(-result));
        }
        memcpy(&word, guard.data + index * sizeof(word), sizeof(word));
        return word;
    }
    alignas(BC_PAGE_SIZE) uint64_t copy[WORDS_PER_PAGE];

    if (pread(reader->file, copy, sizeof(copy), (off_t)(page * BC_PAGE_SIZE)) != BC_PAGE_SIZE) {
        errx(EXIT_FAILURE, "a read failed or was short");
    }
    return copy[index];
}

static uint64_t read_batch(const struct worker *worker, uint64_t *generator)
{
    const struct reader *reader = (const struct reader *)worker;
    uint64_t words = 0;

    for (unsigned i = 0; i < READS_PER_BATCH; i++) {
        const uint64_t bits = next_random(generator);

        words |= read_word(reader, random_below(bits, worker->pages), bits % WORDS_PER_PAGE);
    }
    return words;
}

static struct reader make_reader(const char *image, struct bc_pool *pool)
{
    const int file = open(image, O_RDONLY);
    struct stat status;

    if (file < 0 || fstat(file, &status) != 0) {
        err(EXIT_FAILURE, "%s", image);
    }
    return (struct reader){
        .worker = {.read_batch = read_batch, .pages = (uint32_t)(status.st_size / BC_PAGE_SIZE)},
        .pool = pool,
        .file = file,
    };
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
    struct reader readers[MAX_THREADS] = {0};
    struct worker *workers[MAX_THREADS];

    for (size_t i = 0; i < threads; i++) {
        readers[i] = make_reader(image, pool);
        workers[i] = &readers[i].worker;
    }
    for (uint64_t page = 0; page < readers[0].worker.pages; page++) {
        read_word(&readers[0], page, 0);
    }
    printf("%.0f\n", run_workers(workers, threads, milliseconds, pool));
    return bc_pool_close(pool) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
