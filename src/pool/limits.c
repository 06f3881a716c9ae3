#include "config.h"

#include "pool/limits.h"

#include "pool/patch.h"

/*
 * Read-ahead, condemned victims and borrowed frames take an eighth each, so they fit beside the
 * wired half. The dirty share is one of the other frames, or it could leave none for reads.
 */
static struct pool_limits limits_of(const struct pool_config *config, uint32_t wired)
{
    const uint32_t frames = config->frames;
    struct pool_limits limits = {
        .cluster = 1,
        .unread = clamp_u32(frames / 8, 1, UINT32_MAX),
        .condemned = 1,
        .background = UINT32_MAX,
        .dirty = UINT32_MAX,
        .wired = pool_wired_limit(frames),
    };

    if (config->cleaning) {
        limits.cluster = clamp_u32(frames / 16, 1, STORE_MAX_RUN);
        limits.forecast = clamp_u32(frames / 16, 1, MAX_FORECAST);
        limits.condemned = clamp_u32(frames / 8, 1, MAX_WRITES);
        limits.dirty = clamp_u32((uint64_t)(frames - wired) * config->dirty_ratio / 100, 1, frames);
        limits.background = limits.dirty / 2;
        limits.patches = min_u32(limits.dirty / 2, MAX_PATCHES);
    }
    limits.failed = limits.dirty;
    return limits;
}

void limits_update(struct bc_pool *pool)
{
    struct pool_limits limits = limits_of(&pool->config, pool->wired);

    /* Everybody keeps to the lower limits at once, or a shrinking pool might never catch up. */
    if (pool->wanted != NULL) {
        const struct pool_limits next = limits_of(pool->wanted, pool->wired);

        limits.dirty = min_u32(limits.dirty, next.dirty);
        limits.background = min_u32(limits.background, next.background);
        limits.wired = min_u32(limits.wired, next.wired);
    }
    pool->limits = limits;
}
