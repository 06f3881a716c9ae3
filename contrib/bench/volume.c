/*
 * Prints how many 4 KiB read hits a second some threads get from one volume. That is the path of a
 * mount's hit without the kernel, whose share would hide how the rest scales.
 *
 *   bench-volume random|sequential IMAGE THREADS MILLISECONDS
 *
 * A sequential thread goes round and round its own share of IMAGE.
 */
#include "config.h"

#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "support.h"
#include "volume/volume.h"
#include "workers.h"

struct reader {
    struct worker worker;
    struct volume *volume;
};

struct copy {
    struct read_sink sink;
    uint64_t words[WORDS_PER_PAGE];
};

/* Copies the page, as a reply does. */
static void deliver(struct read_sink *sink, const struct request *request, int error,
                    struct iovec *vector, uint32_t count)
{
    (void)request;
    if (error != 0 || count != 1 || vector->iov_len != BC_PAGE_SIZE) {
        errx(EXIT_FAILURE, "a read did not deliver one page");
    }
    memcpy(CONTAINER_OF(sink, struct copy, sink)->words, vector->iov_base, BC_PAGE_SIZE);
}

static uint64_t read_page(const struct worker *worker, uint64_t page)
{
    struct volume *volume = CONTAINER_OF(worker, const struct reader, worker)->volume;
    struct copy copy;
    struct request request = {REQUEST_READ,
                              page * BC_PAGE_SIZE,
                              BC_PAGE_SIZE,
                              NEW_DEADLINE,
                              (uint32_t)(worker->index % REQUEST_QUEUES),
                              .sink = &copy.sink};

    copy.sink.answer = deliver;
    copy.words[0] = 0;
    volume_serve(volume, &request);
    return copy.words[0];
}

static uint64_t read_randomly(const struct worker *worker, uint64_t *generator)
{
    uint64_t words = 0;

    for (unsigned i = 0; i < READS_PER_BATCH; i++) {
        words |= read_page(worker, random_below(next_random(generator), worker->pages));
    }
    return words;
}

static uint64_t read_in_order(const struct worker *worker, uint64_t *position)
{
    const uint64_t share = worker->pages / worker->count;
    uint64_t words = 0;

    for (unsigned i = 0; i < READS_PER_BATCH; i++) {
        words |= read_page(worker, worker->index * share + (*position)++ % share);
    }
    return words;
}

int main(int argc, char **argv)
{
    if (argc != 5 || (strcmp(argv[1], "random") != 0 && strcmp(argv[1], "sequential") != 0)) {
        errx(2, "usage: bench-volume random|sequential IMAGE THREADS MILLISECONDS");
    }
    const size_t threads = (size_t)parse_count(argv[3], MAX_THREADS);
    const uint64_t milliseconds = parse_count(argv[4], UINT32_MAX);
    struct bc_pool *pool = open_pool(argv[2]);
    struct volume *volume =
        volume_create(pool, &(struct volume_config){.readahead = READAHEAD_AUTO});
    struct reader readers[MAX_THREADS];
    struct worker *workers[MAX_THREADS];

    if (volume == NULL || volume_bytes(volume) < threads * BC_PAGE_SIZE ||
        volume_serve(
            volume, &(struct request){REQUEST_WARM, 0, ALL_BYTES, .deadline = NEW_DEADLINE}) != 0) {
        errx(EXIT_FAILURE, "cannot cache a page of %s for each thread", argv[2]);
    }
    for (size_t i = 0; i < threads; i++) {
        readers[i] = (struct reader){
            .worker.read_batch = strcmp(argv[1], "random") == 0 ? read_randomly : read_in_order,
            .worker.pages = (uint32_t)(volume_bytes(volume) / BC_PAGE_SIZE),
            .volume = volume,
        };
        workers[i] = &readers[i].worker;
    }
    printf("%.0f\n", run_workers(workers, threads, milliseconds, pool));
    volume_destroy(volume);
    return bc_pool_close(pool) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
