/* The calls that wire and unwire a range. */
#include "config.h"

#include <errno.h>

#include "pool/evict.h"
#include "pool/warm.h"
#include "pool/wire.h"
#include "pool/writeback/writeback.h"

/* May wait. The pins keep the pages from the moment that they are found or loaded. */
static int advance(struct bc_pool *pool, struct wiring *wiring, struct deadline *deadline)
{
    struct frame *frames[POOL_MAX_WARMING];
    bool fits = true;

    wiring->busy = true;
    const int count =
        warm_and_pin(pool, wiring->next, wiring->end - wiring->next, deadline, frames);
    wiring->busy = false;

    /* Another wiring, or a retune, may have taken the room since this one began. */
    for (int i = 0; i < count; i++) {
        fits = fits && wire_advance(pool, wiring, frames[i]);
        evict_unpin(pool, frames[i]);
    }
    writeback_notify(pool); /* the dirty limit has fallen */
    return count < 0 ? count : fits ? -EINPROGRESS : -E2BIG;
}

/* May wait. */
static int step(struct bc_pool *pool, struct wire_request *request, struct deadline *deadline)
{
    struct wiring *wiring = wire_find(pool, request->owner);
    int error = 0;

    if (wiring == NULL) {
        if ((wiring = wire_begin(pool, request->owner, request->first, request->count)) == NULL) {
            return -ENOMEM;
        }
        error = wire_forecast(pool, wiring) > pool->limits.wired ? -E2BIG : 0;
    } else if (wiring->busy) {
        return -EALREADY;
    }
    if (error == 0 && wiring->next < wiring->end) {
        error = advance(pool, wiring, deadline);
    }
    request->left = wiring->end - wiring->next;
    request->needed = error == -E2BIG ? wire_forecast(pool, wiring) : 0;
    if (error != -EINPROGRESS) {
        wire_end(pool, wiring, error == 0);
    }
    return error;
}

int pool_wire(struct bc_pool *pool, struct wire_request *request, struct deadline *deadline)
{
    wait_announce();
    pthread_mutex_lock(&pool->lock);
    const int error = step(pool, request, deadline);
    pthread_mutex_unlock(&pool->lock);
    return error;
}

void pool_abandon_wiring(struct bc_pool *pool, uint64_t owner)
{
    struct wiring *wiring = NULL;

    pthread_mutex_lock(&pool->lock);
    if ((wiring = wire_find(pool, owner)) != NULL) {
        INVARIANT(!wiring->busy);
        wire_end(pool, wiring, false);
    }
    pthread_mutex_unlock(&pool->lock);
}

void pool_unwire(struct bc_pool *pool, page_id first, uint64_t count)
{
    wait_announce();
    pthread_mutex_lock(&pool->lock);
    wire_release(pool, first, count);
    pthread_mutex_unlock(&pool->lock);
}

uint32_t pool_wired_pages(struct bc_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    const uint32_t wired = pool->wired;
    pthread_mutex_unlock(&pool->lock);
    return wired;
}
