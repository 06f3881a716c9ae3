/* Read-ahead: loads that nobody waits for. */
#include "config.h"

#include "pool/evict.h"
#include "pool/load.h"
#include "pool/reclaim.h"
#include "pool/table.h"
#include "pool/transfer.h"

static bool prefetch_page(struct bc_pool *pool, page_id page, struct list *batch)
{
    pool_expect(pool, page + TABLE_LOOKAHEAD);
    if (table_find(pool, page) != NULL) {
        return true;
    }
    struct frame *const frame =
        load_room(pool, page, LOAD_AHEAD) == LOAD_MAY_START ? reclaim_take(pool, page, true) : NULL;
    if (frame == NULL || table_insert(pool, frame, page) != 0) {
        return false;
    }
    evict_add_unread(pool, frame);
    pool->stats.readahead_pages++;
    load_add(pool, frame, LOAD_AHEAD, batch);
    return true;
}

uint32_t pool_prefetch(struct bc_pool *pool, page_id first, uint32_t count)
{
    struct list batch = {0};
    uint32_t done = 0;

    while (done < count && table_lookup(pool, first + done) != NULL) {
        done++;
    }
    if (done < count) {
        pthread_mutex_lock(&pool->lock);
        while (done < count && prefetch_page(pool, first + done, &batch)) {
            done++;
            if (batch.count == STORE_MAX_RUN) {
                transfer_issue(pool, &batch);
            }
        }
        transfer_issue(pool, &batch);
        pthread_mutex_unlock(&pool->lock);
    }
    return done;
}

uint32_t pool_prefetch_budget(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    const uint32_t budget = pool->limits.unread;
    pthread_mutex_unlock(&pool->lock);
    return budget;
}
