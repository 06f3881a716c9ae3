/* Making, describing and ending a pool. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/region.h"
#include "base/text.h"
#include "pool/internal.h"

/* Pages in flight: 16 MiB of reads, and 8 MiB of writes, which each need a staging page. */
#define MAX_LOADS 4096
#define MAX_WRITES 2048

struct pool_config pool_default_config(void)
{
    return (struct pool_config){
        .frames = POOL_DEFAULT_BYTES / PAGE_BYTES,
        .policy = policy_find(NULL),
        .k = REPLACER_DEFAULT_K,
        .io_engine = IO_ENGINE_AUTO,
        .io_depth = SCHEDULER_DEFAULT_DEPTH,
    };
}

struct pool_limits pool_limits_of(const struct pool_config *config)
{
    const uint32_t frames = config->frames;
    struct pool_limits limits = {
        .cluster = 1,
        .unread = clamp_u32(frames / 8, 1, UINT32_MAX),
        .condemned = 1,
        .background = UINT32_MAX,
        .dirty = UINT32_MAX,
    };

    if (config->cleaning) {
        limits.cluster = clamp_u32(frames / 16, 1, SCHEDULER_MAX_MERGE);
        limits.forecast = clamp_u32(frames / 16, 1, MAX_FORECAST);
        limits.condemned = clamp_u32(frames / 8, 1, MAX_WRITES);
        limits.dirty = clamp_u32((uint64_t)frames * config->dirty_ratio / 100, 1, frames);
        limits.background = limits.dirty / 2;
    }
    limits.failed = limits.dirty;
    return limits;
}

static uint64_t shortcuts_for(uint32_t frames)
{
    uint64_t count = 1;

    while (count < frames) {
        count *= 2;
    }
    return count;
}

int pool_extend(struct bc_pool *pool, uint32_t frames)
{
    return region_extend(pool->shortcuts, shortcuts_for(frames) * sizeof *pool->shortcuts) == 0 &&
                   region_extend(pool->frames, (uint64_t)frames * sizeof *pool->frames) == 0 &&
                   region_extend(pool->arena, frames * PAGE_BYTES) == 0
               ? 0
               : -ENOMEM;
}

void pool_set_frames(struct bc_pool *pool, uint32_t frames)
{
    pool->config.frames = frames;
    pool->shortcut_mask = shortcuts_for(frames) - 1;
    /* Reads that a silent server never answers keep their frames, and must not get them all. */
    pool->loads.capacity =
        clamp_u32(pool->image->patience != 0 ? frames / 4 : frames, 1, pool->loads.size);
    pool->writes.capacity = min_u32(frames, pool->writes.size);
}

static int allocate(struct bc_pool *pool)
{
    const struct pool_config *const config = &pool->config;
    const struct policy_config policy = {config->frames, config->k, config->next_use};

    pool->shortcuts = region_reserve(shortcuts_for(config->max_frames), sizeof *pool->shortcuts);
    pool->arena = region_reserve(config->max_frames, PAGE_BYTES);
    pool->frames = region_reserve(config->max_frames, sizeof *pool->frames);
    pool->page_table = hash_table_create(HASH_TABLE_BUCKET_CAPACITY);
    pool->replacer = replacer_create(config->policy, &policy);
    pool->curve = config->estimate_curve ? curve_create(config->policy, &policy) : NULL;
    if (pool->shortcuts == NULL || pool->arena == NULL || pool->frames == NULL ||
        pool->page_table == NULL || pool->replacer == NULL ||
        (config->estimate_curve && pool->curve == NULL) ||
        transfer_slab_init(&pool->loads, min_u32(config->max_frames, MAX_LOADS), false) != 0 ||
        transfer_slab_init(&pool->writes, min_u32(config->max_frames, MAX_WRITES), true) != 0) {
        return -ENOMEM;
    }
    pool_set_frames(pool, config->frames);
    return pool_extend(pool, config->frames);
}

static void for_each_event(struct bc_pool *pool, void (*call)(pthread_cond_t *event))
{
    call(&pool->progressed);
    call(&pool->cleaning_due);
    call(&pool->errand_ended);
    for (size_t i = 0; i < LOAD_EVENTS; i++) {
        call(&pool->loaded[i]);
    }
}

static void destroy_event(pthread_cond_t *event)
{
    pthread_cond_destroy(event);
}

static int cannot_create(const struct pool_config *config, int error, struct failure *failure)
{
    return FAIL(failure, error, "cannot set up a cache of %s: %s",
                text_of_size(config->frames * PAGE_BYTES).text, strerror(-error));
}

int pool_create(struct image *image, const struct pool_config *config, struct bc_pool **created,
                struct failure *failure)
{
    struct bc_pool *const pool = aligned_alloc(_Alignof(struct bc_pool), sizeof *pool);

    if (pool == NULL) {
        return cannot_create(config, -ENOMEM, failure);
    }
    memset(pool, 0, sizeof *pool);
    pool->config = *config;
    pool->config.max_frames = (uint32_t)max_u64(config->max_frames, config->frames);
    pool->limits = pool_limits_of(config);
    pool->image = image;
    /* Whoever had the image before may have died before syncing it. */
    pool->last_change = image->read_only ? 0 : pool_stamp(pool);
    pthread_mutex_init(&pool->lock, NULL);
    for_each_event(pool, wait_init);

    int error = allocate(pool);
    if (error == 0) {
        error = cleaner_start(pool);
    }
    error = error != 0 ? cannot_create(config, error, failure)
                       : scheduler_create(image, config->io_engine, config->io_depth,
                                          &config->logger, &pool->scheduler, failure);
    if (error != 0) {
        pool_destroy(pool);
        return error;
    }
    *created = pool;
    return 0;
}

void pool_destroy(struct bc_pool *pool)
{
    if (pool == NULL) {
        return;
    }
    cleaner_stop(pool);
    scheduler_destroy(pool->scheduler);
    transfer_slab_destroy(&pool->writes);
    transfer_slab_destroy(&pool->loads);
    curve_destroy(pool->curve);
    replacer_destroy(pool->replacer);
    hash_table_destroy(pool->page_table);
    region_destroy(pool->shortcuts, shortcuts_for(pool->config.max_frames),
                   sizeof *pool->shortcuts);
    guard_make_orphans(pool);
    if (pool->orphans == 0) {
        pool_free(pool);
    }
}

void pool_free(struct bc_pool *pool)
{
    region_destroy(pool->frames, pool->config.max_frames, sizeof *pool->frames);
    region_destroy(pool->arena, pool->config.max_frames, PAGE_BYTES);
    for_each_event(pool, destroy_event);
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

struct image *pool_image(const struct bc_pool *pool)
{
    return pool->image;
}

struct pool_config pool_read_config(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    const struct pool_config config = pool->config;
    pthread_mutex_unlock(&pool->lock);
    return config;
}

const char *pool_io_engine(const struct bc_pool *pool)
{
    return scheduler_engine_name(pool->scheduler);
}

uint32_t pool_prefetch_budget(struct bc_pool *pool)
{
    const struct pool_config config = pool_read_config(pool);

    return pool_limits_of(&config).unread;
}

uint64_t bc_pool_page_count(const struct bc_pool *pool)
{
    return image_page_count(pool->image);
}

void pool_read_stats(struct bc_pool *pool, struct pool_stats *stats)
{
    const struct image_counts *const counts = &pool->image->counts;

    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    *stats = pool->stats;
    stats->resident_pages = pool->frames_used - pool->free.count;
    stats->dirty_pages = dirty_count(pool);
    stats->frames = pool->config.frames;
    pthread_mutex_unlock(&pool->lock);

    stats->hits += pool->stray_hits;
    for (size_t i = 0; i < ACCESS_STRIPES; i++) {
        stats->hits += pool->stripes[i].hits;
    }
    stats->pages_read = counts->pages[IO_READ];
    stats->pages_written = counts->pages[IO_WRITE];
    stats->image_reads = counts->requests[IO_READ];
    stats->image_writes = counts->requests[IO_WRITE];
    stats->image_zeroes = counts->requests[IO_ZERO] + counts->requests[IO_DISCARD];
    stats->image_syncs = counts->requests[IO_SYNC];
    stats->io_errors = counts->errors;
    stats->reconnections = pool->image->reconnections;
}

void pool_read_curve(struct bc_pool *pool, struct curve_estimate *estimate)
{
    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    curve_read(pool->curve, estimate);
    pthread_mutex_unlock(&pool->lock);
}

void pool_reset_curve(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    curve_reset(pool->curve);
    pthread_mutex_unlock(&pool->lock);
}
