/*
 * bench-tiers TRACE FRAMES BLOCKS: replays a trace through a pool of so many frames, over a cache
 * file of so many blocks that lies in memory. Prints the share of accesses that reached the image.
 * For a file below the least size of a mount, each of the trace's pages becomes several.
 */
#include "config.h"

#include <stdio.h>
#include <stdlib.h>

#include "attach/attachment.h"
#include "cachefile/cachefile.h"
#include "image/memory.h"
#include "pool/pool.h"
#include "replay/counting_store.h"
#include "trace/reader.h"

/* Misses take time, in which the cache file's threads keep up. This is far less than any server's.
 */
#define MISSES_PER_PAUSE 128
#define PAUSE (100 * MICROSECOND)

static struct failure failure;

static void require(bool condition)
{
    if (!condition) {
        fprintf(stderr, "bench-tiers: %s\n", failure.text[0] != '\0' ? failure.text : "failed");
        exit(EXIT_FAILURE);
    }
}

static double replay(struct trace_reader *reader, uint64_t scale, struct bc_pool *pool,
                     struct cachefile *file)
{
    struct cachefile_stats stats = {0};
    struct trace_access access;
    uint64_t accesses = 0;
    uint64_t paused_at = 0;
    ssize_t count = 0;

    while ((count = trace_read(reader, &access, 1, &failure)) > 0) {
        for (uint64_t i = 0; i < scale; i++, accesses++) {
            BC_BASIC_GUARD(guard);

            require(bc_basic_guard_fetch(&guard, pool, access.page * scale + i) == 0);
            guard.dirty = access.write;
        }
        cachefile_read_stats(file, &stats);
        if (stats.misses >= paused_at + MISSES_PER_PAUSE) {
            paused_at = stats.misses;
            monotonic_sleep(PAUSE);
        }
    }
    require(count == 0);
    return (double)stats.misses / (double)accesses;
}

int main(int argc, char **argv)
{
    if (argc != 4) {
        fputs("usage: bench-tiers TRACE FRAMES BLOCKS\n", stderr);
        return 2;
    }
    const uint64_t asked = max_u64(strtoull(argv[3], NULL, 10), 1);
    const uint64_t scale = (ATTACHMENT_MIN_BYTES / PAGE_BYTES + asked - 1) / asked;
    const uint64_t blocks = asked * scale;
    const struct cachefile_options options = {.name = "cache"};
    const struct cachefile_config config = {.engine = IO_ENGINE_THREADS, .depth = 4};
    struct memory_image *const device =
        memory_image_create(blocks * PAGE_BYTES, blocks * PAGE_BYTES);
    struct store *image = NULL;
    struct pool_config pool_config = pool_default_config();
    struct trace_reader *reader = NULL;
    struct cachefile *file = NULL;
    struct store *store = NULL;
    struct bc_pool *pool = NULL;

    pool_config.frames = (uint32_t)(strtoul(argv[2], NULL, 10) * scale);
    pool_config.cleaning = true;
    pool_config.dirty_ratio = 50;
    require(device != NULL && counting_store_create(UINT64_C(1) << 40, &image, &failure) == 0 &&
            trace_open(argv[1], NULL, &options.logger, &reader, &failure) == 0 &&
            cachefile_create(&device->base, device->base.bytes, &options, &file, &failure) == 0 &&
            cachefile_start(file, image, &config, &store, &failure) == 0 &&
            pool_create(store, &pool_config, &pool, &failure) == 0);
    printf("%.4f\n", replay(reader, scale, pool, file));
    pool_destroy(pool);
    trace_close(reader);
    image_close(&device->base);
    return EXIT_SUCCESS;
}
