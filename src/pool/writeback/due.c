/* When the cleaner has work. With nothing dirty it sleeps without a timer. */
#include "config.h"

#include "pool/writeback/internal.h"

static uint32_t length(const struct bc_pool *pool, enum dirty_list which)
{
    return dirty_list(pool, which)->count;
}

bool due_can_claim(const struct bc_pool *pool)
{
    return write_spare(pool) >= min_u32(2 * (uint64_t)pool->limits.cluster, write_capacity(pool));
}

bool due_to_dirty_ratio(const struct bc_pool *pool, uint32_t margin)
{
    const uint32_t waiting = length(pool, DIRTY_WAITING) + length(pool, DIRTY_CONDEMNED);

    return waiting > 0 && waiting + length(pool, DIRTY_FAILED) + margin > pool->limits.background;
}

bool due_to_condemned(const struct bc_pool *pool)
{
    return pool->config.cleaning &&
           length(pool, DIRTY_CONDEMNED) >= max_u64(pool->limits.cluster / 2, 1);
}

bool due_to_forecast(const struct bc_pool *pool)
{
    return pool->config.cleaning && length(pool, DIRTY_WAITING) > 0 &&
           pool->stats.evictions - pool->writeback->cleaner.evictions_at_forecast >
               pool->limits.forecast / 2;
}

uint64_t due_expiry(const struct bc_pool *pool, enum dirty_list which)
{
    const struct link *const oldest = dirty_list(pool, which)->first;

    return pool->config.dirty_expire != 0 && oldest != NULL
               ? frame_of(oldest)->since + pool->config.dirty_expire
               : NEVER;
}

uint64_t due_time(const struct bc_pool *pool)
{
    return min_u64(min_u64(due_expiry(pool, DIRTY_WAITING), due_expiry(pool, DIRTY_CONDEMNED)),
                   length(pool, DIRTY_FAILED) > 0 ? pool->writeback->cleaner.retry_at : NEVER);
}

void writeback_wake(struct bc_pool *pool)
{
    pool->writeback->cleaner.idle = false;
    pthread_cond_signal(&pool->writeback->cleaner.due);
}

void writeback_notify(struct bc_pool *pool)
{
    const struct cleaner *const cleaner = &pool->writeback->cleaner;

    if (cleaner->idle && dirty_count(pool) > 0 && due_can_claim(pool) &&
        (due_to_dirty_ratio(pool, 0) || due_to_condemned(pool) || due_to_forecast(pool) ||
         due_time(pool) < cleaner->alarm)) {
        writeback_wake(pool);
    }
}
