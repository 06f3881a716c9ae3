#include "config.h"

#include "pool/timeout.h"

#include <errno.h>

/* Without progress for this long, it is better to do without a clean page than to wait. */
#define STALL_TIME (500 * MILLISECOND)
#define FAIL_FAST_TIME (2 * SECOND)

void timeout_start(const struct bc_pool *pool, struct deadline *deadline)
{
    deadline->waited = true;
    if (deadline->since == 0 && pool->store->timeout != 0) {
        deadline->since = monotonic_now();
    }
}

int timeout_check(struct bc_pool *pool, enum io_kind kind, page_id page,
                  const struct deadline *deadline, uint64_t *next)
{
    *next = NEVER;
    if (pool->store->timeout == 0) {
        return 0;
    }
    const struct store_status status = store_status(pool->store, kind, page);
    const uint64_t now = monotonic_now();
    const uint64_t expected_since = status.expected_since != 0 ? status.expected_since : now;
    const uint64_t expiry = max_u64(deadline->since, expected_since) + pool->store->timeout;
    const uint64_t stall = expected_since + (deadline->fail_fast ? FAIL_FAST_TIME : STALL_TIME);

    if (deadline->cancelled) {
        return -EIO;
    }
    if (deadline->fail_fast && (status.absent || stall <= now)) {
        return -ETIMEDOUT;
    }
    if (deadline->since != 0 && expiry <= now) {
        pool->stats.io_errors++;
        return -EIO;
    }
    *next = stall > now ? min_u64(stall, expiry) : expiry;
    return 0;
}

int timeout_wait(struct bc_pool *pool, pthread_cond_t *event, enum io_kind kind, page_id page,
                 struct deadline *deadline)
{
    uint64_t next = NEVER;

    timeout_start(pool, deadline);

    const int error = timeout_check(pool, kind, page, deadline, &next);
    if (error == 0) {
        wait_until(event, &pool->lock, next);
    }
    return error;
}

int timeout_await(struct bc_pool *pool, enum io_kind kind, struct deadline *deadline)
{
    return timeout_wait(pool, &pool->progressed, kind, INVALID_PAGE, deadline);
}

enum availability timeout_availability(const struct bc_pool *pool, enum io_kind kind, page_id page)
{
    if (pool->store->timeout == 0) {
        return STORE_LOCAL;
    }
    const struct store_status status = store_status(pool->store, kind, page);

    if (status.absent) {
        return STORE_ABSENT;
    }
    if (status.expected_since != 0 && status.expected_since + STALL_TIME <= monotonic_now()) {
        return STORE_STALLED;
    }
    return status.remote ? STORE_REMOTE : STORE_LOCAL;
}
