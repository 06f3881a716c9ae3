/*
 * Waiting for an image that may have gone away. Its requests never fail for that, so no dirty page
 * counts as failed and nothing has to be submitted again. It is each waiting thread that gives up.
 */
#include "config.h"

#include <errno.h>

#include "pool/internal.h"

/* Nothing announces that the image has gone or is back, so those who wait for it look this often.
 */
#define LOOK_INTERVAL (50 * MILLISECOND)
/* Without progress for this long, it is better to do without a clean page than to wait. */
#define LAG (500 * MILLISECOND)

uint64_t patience_deadline(const struct bc_pool *pool, uint64_t since, uint64_t now)
{
    const uint64_t owed_since = pool->image->owed_since;

    return max_u64(since, owed_since != 0 ? owed_since : now) + pool->image->patience;
}

int patience_give_up(const struct bc_pool *pool)
{
    return image_count(pool->image, IO_READ, 0, -EIO);
}

int patience_wait(struct bc_pool *pool, pthread_cond_t *event)
{
    if (pool->image->patience == 0) {
        wait_for(event, &pool->lock);
        return 0;
    }
    if (wait_is_interrupted()) {
        return -EIO;
    }
    const uint64_t now = monotonic_now();
    if (patience_deadline(pool, wait_job_since(), now) <= now) {
        return patience_give_up(pool);
    }
    wait_until(event, &pool->lock, now + LOOK_INTERVAL);
    return 0;
}

bool patience_lags(const struct bc_pool *pool, uint64_t span)
{
    const uint64_t owed_since = pool->image->owed_since;

    return owed_since != 0 &&
           (image_is_away(pool->image) || monotonic_coarse() > owed_since + span);
}

bool patience_is_wasted(const struct bc_pool *pool)
{
    return patience_lags(pool, LAG);
}

static int conclude_errand(struct errand *errand)
{
    const int result = errand->conclude(errand->pool, errand);

    errand->busy = false;
    pthread_cond_broadcast(&errand->pool->errand_ended);
    return result;
}

static void errand_done(struct list *requests, int result)
{
    struct errand *const errand = CONTAINER_OF(requests->first, struct errand, request.link);
    struct bc_pool *const pool = errand->pool;

    pthread_mutex_lock(&pool->lock);
    errand->result = result;
    errand->ended = true;
    if (errand->abandoned) {
        conclude_errand(errand);
    }
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_broadcast(&pool->errand_ended);
}

int patience_run(struct bc_pool *pool, struct errand *errand, struct io_request request,
                 int (*conclude)(struct bc_pool *pool, const struct errand *errand))
{
    struct list one = {0};
    int error = 0;

    INVARIANT(!errand->busy);
    request.done = errand_done;
    *errand = (struct errand){request, pool, conclude, pool_stamp(pool), .busy = true};
    list_append(&one, &errand->request.link);
    pthread_mutex_unlock(&pool->lock);
    scheduler_submit(pool->scheduler, &one);
    pthread_mutex_lock(&pool->lock);
    while (!errand->ended && error == 0) {
        error = patience_wait(pool, &pool->errand_ended);
    }
    errand->abandoned = error != 0;
    return error != 0 ? error : conclude_errand(errand);
}
