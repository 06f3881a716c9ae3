#include "config.h"

#include "ctl/simulation.h"

#include <endian.h>
#include <errno.h>
#include <string.h>

#include "image/file.h"
#include "image/memory.h"

/* Each pool takes this many accesses at a time, and so keeps its tables in the processor's cache.
 */
#define CHUNK 65536

static int open_image(const struct simulation *simulation, struct image **image,
                      struct failure *failure)
{
    /* Buffered, since the accesses come one at a time and the file is not worth keeping. */
    const struct file_image_config config = {
        .io = IMAGE_IO_BUFFERED,
        .create = true,
        .exclusive = true,
    };

    if (simulation->image != NULL) {
        return file_image_open(simulation->image, &config, &(struct logger){0}, image, failure);
    }
    *image = counting_image_create((TRACE_MAX_PAGE + 1) * PAGE_BYTES);
    return *image != NULL ? 0 : FAIL(failure, -ENOMEM, "out of memory");
}

static int access_page(struct bc_pool *pool, const struct trace_access *access, bool real)
{
    BC_BASIC_GUARD(guard);
    const int error = bc_basic_guard_fetch(&guard, pool, access->page);

    guard.dirty = access->write;
    if (error == 0 && access->write && real) {
        const uint64_t number = htole64(access->page);

        memcpy(guard.data, &number, sizeof number);
    }
    return error;
}

static int run_chunk(struct simulation *simulation, struct image *image,
                     const struct trace_access *accesses, size_t count)
{
    page_id last = 0;

    for (size_t i = 0; i < count; i++) {
        last = max_u64(last, accesses[i].page);
    }
    int error = image_grow(image, (last + 1) * PAGE_BYTES);
    for (size_t run = 0; run < simulation->run_count; run++) {
        for (size_t i = 0; i < count && error == 0; i++) {
            error =
                access_page(simulation->runs[run].pool, &accesses[i], simulation->image != NULL);
        }
    }
    return error;
}

static int run_trace(struct simulation *simulation, struct image *image, struct trace_reader *trace,
                     struct failure *failure)
{
    struct trace_access *const accesses = malloc(CHUNK * sizeof *accesses);
    int error = accesses != NULL ? 0 : -ENOMEM;
    ssize_t count = 0;

    while (error == 0 && (count = trace_read(trace, accesses, CHUNK, failure)) > 0) {
        error = run_chunk(simulation, image, accesses, (size_t)count);
    }
    free(accesses);
    for (size_t i = 0; i < simulation->run_count && error == 0 && count == 0; i++) {
        pool_read_stats(simulation->runs[i].pool, &simulation->runs[i].result);
        error = simulation->image != NULL ? bc_pool_flush_all(simulation->runs[i].pool) : 0;
    }
    return error == 0
               ? (int)count
               : FAIL(failure, error, "%s: %s",
                      simulation->image != NULL ? simulation->image : "replay", strerror(-error));
}

int simulation_run(struct simulation *simulation, struct trace_reader *trace,
                   struct failure *failure)
{
    struct pool_config config = pool_default_config();
    struct image *image = NULL;
    int error = open_image(simulation, &image, failure);

    config.k = simulation->k;
    for (size_t i = 0; i < simulation->run_count && error == 0; i++) {
        config.policy = simulation->runs[i].policy;
        config.frames = simulation->runs[i].frames;
        error = pool_create(image, &config, &simulation->runs[i].pool, failure);
    }
    if (error == 0) {
        error = run_trace(simulation, image, trace, failure);
    }
    for (size_t i = 0; i < simulation->run_count; i++) {
        pool_destroy(simulation->runs[i].pool);
        simulation->runs[i].pool = NULL;
    }
    (error == 0 ? image_close : image_abandon)(image);
    return error;
}
