/* Making, describing and checking a pool. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/text.h"
#include "pool/access.h"
#include "pool/async.h"
#include "pool/dirty.h"
#include "pool/evict.h"
#include "pool/limits.h"
#include "pool/load.h"
#include "pool/partial.h"
#include "pool/patch.h"
#include "pool/table.h"
#include "pool/wire.h"
#include "pool/writeback/writeback.h"

struct pool_config pool_default_config(void)
{
    return (struct pool_config){
        .frames = POOL_DEFAULT_BYTES / PAGE_BYTES,
        .policy = policy_find(NULL),
        .k = REPLACER_DEFAULT_K,
    };
}

static void status_changed(struct store_client *client)
{
    struct bc_pool *const pool = CONTAINER_OF(client, struct bc_pool, client);

    pthread_mutex_lock(&pool->lock);
    pthread_cond_broadcast(&pool->progressed);
    pthread_mutex_unlock(&pool->lock);
}

static bool holds(const struct store_client *client, page_id page)
{
    const struct frame *const frame =
        table_find(CONTAINER_OF(client, struct bc_pool, client), page);

    return frame != NULL && frame_state(frame) >= FRAME_CLEAN;
}

static int cannot_create(const struct pool_config *config, int error, struct failure *failure)
{
    return FAIL(failure, error, "cannot set up a cache of %s: %s",
                text_of_size(config->frames * PAGE_BYTES).text, strerror(-error));
}

int pool_create(struct store *store, const struct pool_config *config, struct bc_pool **created,
                struct failure *failure)
{
    static int (*const parts[])(struct bc_pool *) = {
        dirty_create, table_create,     patch_create, evict_create, access_create,
        wire_create,  writeback_create, async_create, load_create,  partial_create};
    struct bc_pool *const pool = calloc_lines(sizeof *pool);
    int error = 0;

    if (pool == NULL) {
        store_destroy(store);
        return cannot_create(config, -ENOMEM, failure);
    }
    pool->store = store;
    pool->client = (struct store_client){status_changed, holds};
    pool->config = *config;
    pool->config.max_frames = (uint32_t)max_u64(config->max_frames, config->frames);
    limits_update(pool);
    pthread_mutex_init(&pool->lock, NULL);
    wait_init(&pool->progressed);
    for (size_t i = 0; i < LENGTH(parts) && error == 0; i++) {
        error = parts[i](pool);
    }
    if (error != 0) {
        pool_destroy(pool);
        return cannot_create(config, error, failure);
    }
    store_attach(store, &pool->client);
    *created = pool;
    return 0;
}

void pool_check(struct bc_pool *pool)
{
    if (CHECKS_INVARIANTS) {
        pthread_mutex_lock(&pool->lock);
        table_check(pool, writeback_borrowed_frames(pool));
        patch_check(pool);
        evict_check(pool);
        wire_check(pool);
        writeback_check(pool);
        load_check(pool);
        pthread_mutex_unlock(&pool->lock);
    }
}

struct store *pool_store(const struct bc_pool *pool)
{
    return pool->store;
}

struct pool_config pool_read_config(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    const struct pool_config config = pool->config;
    pthread_mutex_unlock(&pool->lock);
    return config;
}

uint64_t bc_pool_page_count(const struct bc_pool *pool)
{
    return pages_covering(store_bytes(pool->store));
}

void pool_read_stats(struct bc_pool *pool, struct pool_stats *stats)
{
    struct store_counts counts;

    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    *stats = pool->stats;
    stats->resident_pages =
        pool->config.frames - table_free_count(pool) - writeback_borrowed_frames(pool);
    stats->dirty_pages = dirty_count(pool) + patch_list(pool)->count;
    stats->frames = pool->config.frames;
    pthread_mutex_unlock(&pool->lock);

    stats->hits += access_hits(pool);
    store_read_counts(pool->store, &counts);
    stats->pages_read = counts.pages[IO_READ];
    stats->pages_written = counts.pages[IO_WRITE];
    stats->image_reads = counts.requests[IO_READ];
    stats->image_writes = counts.requests[IO_WRITE];
    stats->image_zeroes = counts.requests[IO_ZERO] + counts.requests[IO_DISCARD];
    stats->image_syncs = counts.requests[IO_SYNC];
    stats->io_errors += counts.errors;
    stats->reconnections = counts.reconnections;
}

void pool_read_curve(struct bc_pool *pool, struct curve_estimate *estimate)
{
    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    curve_read(evict_policy(pool)->curve, estimate);
    pthread_mutex_unlock(&pool->lock);
}

void pool_reset_curve(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    access_drain(pool);
    curve_reset(evict_policy(pool)->curve);
    pthread_mutex_unlock(&pool->lock);
}
