#include "config.h"

#include "replay/simulation.h"

#include <endian.h>
#include <errno.h>
#include <string.h>

#include "image/file.h"
#include "replay/counting_store.h"
#include "replay/sizes.h"
#include "sched/scheduler.h"

#define LOOK_AHEAD 4 /* accesses; enough to cover a read from main memory */

int simulation_open(struct simulation *simulation, struct failure *failure)
{
    /* Buffered, since the accesses come one at a time and the file is not worth keeping. */
    const struct file_image_config config = {
        .io = IMAGE_IO_BUFFERED,
        .create = true,
        .exclusive = true,
    };

    if ((simulation->runs = calloc(MAX_SIZES, sizeof *simulation->runs)) == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    return simulation->image_path != NULL
               ? file_image_open(simulation->image_path, &config, &(struct logger){0},
                                 &simulation->image, failure)
               : 0;
}

void simulation_close(struct simulation *simulation, bool keep)
{
    (keep ? image_close : image_abandon)(simulation->image);
    free(simulation->runs);
}

double simulation_miss_ratio(const struct simulation *simulation, size_t size, size_t policy)
{
    const struct pool_stats *const result = &simulation->runs[size][policy].result;

    return (double)result->misses / (double)(result->hits + result->misses);
}

static size_t run_count(const struct simulation *simulation)
{
    return simulation->size_count * simulation->policy_count;
}

static struct run *run_at(const struct simulation *simulation, size_t index)
{
    return &simulation->runs[index / simulation->policy_count][index % simulation->policy_count];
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

static int run_chunk(const struct simulation *simulation, struct source *source, size_t count)
{
    page_id last = 0;

    for (size_t i = 0; i < count; i++) {
        last = max_u64(last, source->chunk[i].page);
    }
    int error =
        simulation->image != NULL ? image_grow(simulation->image, (last + 1) * PAGE_BYTES) : 0;
    for (size_t run = 0; run < run_count(simulation); run++) {
        struct bc_pool *const pool = run_at(simulation, run)->pool;

        for (size_t i = 0; i < count && error == 0; i++) {
            pool_expect(pool, source->chunk[min_u64(i + LOOK_AHEAD, count - 1)].page);
            error = access_page(pool, &source->chunk[i], simulation->image_path != NULL);
        }
        source_show_progress(source);
    }
    return error;
}

static int run_trace(const struct simulation *simulation, struct source *source,
                     struct failure *failure)
{
    const char *const path = simulation->image_path;
    ssize_t count = 0;
    int error = 0;

    while (error == 0 && (count = source_next(source, failure)) > 0) {
        error = run_chunk(simulation, source, (size_t)count);
    }
    for (size_t i = 0; i < run_count(simulation) && error == 0 && count == 0; i++) {
        struct run *const run = run_at(simulation, i);

        pool_read_stats(run->pool, &run->result);
        error = path != NULL ? bc_pool_flush_all(run->pool) : 0;
    }
    return error == 0
               ? (int)count
               : FAIL(failure, error, "%s: %s", path != NULL ? path : "replay", strerror(-error));
}

/* Does whatever needs a first pass over the trace. */
static int prepare(struct simulation *simulation, struct source *source, struct failure *failure)
{
    bool foresight = false;
    int error = sizes_check(simulation, failure);

    for (size_t i = 0; i < simulation->policy_count; i++) {
        foresight |= simulation->policies[i] == &policy_opt;
    }
    if (error == 0 && (foresight || simulation->size_count == 0)) {
        error = source_survey(source, foresight, failure);
    }
    if (error == 0 && simulation->size_count == 0) {
        sizes_pick(simulation, source->distinct_pages);
    }
    return error;
}

static int create_pool(const struct simulation *simulation, const struct pool_config *config,
                       struct bc_pool **pool, struct failure *failure)
{
    struct store *store = NULL;
    const int error =
        simulation->image != NULL
            ? scheduler_create(simulation->image, IO_ENGINE_AUTO, SCHEDULER_DEFAULT_DEPTH,
                               &config->logger, &store, failure)
            : counting_store_create((TRACE_MAX_PAGE + 1) * PAGE_BYTES, &store, failure);

    return error != 0 ? error : pool_create(store, config, pool, failure);
}

int simulation_run(struct simulation *simulation, struct source *source, struct failure *failure)
{
    struct pool_config config = pool_default_config();
    int error = prepare(simulation, source, failure);

    config.k = simulation->k;
    config.next_use = source->next_use;
    for (size_t i = 0; i < run_count(simulation) && error == 0; i++) {
        config.frames = simulation->frames[i / simulation->policy_count];
        config.policy = simulation->policies[i % simulation->policy_count];
        error = create_pool(simulation, &config, &run_at(simulation, i)->pool, failure);
    }
    if (error == 0) {
        error = run_trace(simulation, source, failure);
    }
    for (size_t i = 0; i < run_count(simulation); i++) {
        pool_destroy(run_at(simulation, i)->pool);
        run_at(simulation, i)->pool = NULL;
    }
    return error;
}
