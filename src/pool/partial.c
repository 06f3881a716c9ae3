#include "config.h"

#include "pool/partial.h"

#include <errno.h>

#include "pool/dirty.h"
#include "pool/evict.h"
#include "pool/load.h"
#include "pool/patch.h"
#include "pool/reclaim.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/transfer.h"
#include "pool/writeback/writeback.h"

/* How long a sequential writer has to fill the rest of its page, which then needs no load. */
#define FILLING_TIME (20 * MILLISECOND)
#define BLOCKED_DELAY (100 * MILLISECOND)

struct partial_writes {
    pthread_t thread;
    bool stopping;
};

/* Gives the page a frame, and a load unless the patch is whole. -EAGAIN if that would take a wait.
 */
static int try_start(struct bc_pool *pool, const struct patch *patch, struct list *batch)
{
    const page_id page = patch->page;
    const bool whole = patch_is_whole(patch);

    if (table_find(pool, page) != NULL) {
        return 0;
    }
    const bool allowed = whole ? !barrier_covers(pool, page)
                               : load_room(pool, page, LOAD_FOR_PATCH) == LOAD_MAY_START;
    struct frame *const frame = allowed ? reclaim_take(pool, page, false) : NULL;
    const int error = frame != NULL ? table_insert(pool, frame, page) : -EAGAIN;

    if (error != 0) {
        return error;
    }
    atomic_fetch_or(&frame->word, WORD_PARKED);
    evict_record(pool, frame, patch->kind);
    if (whole) {
        load_end(pool, frame, true);
    } else {
        load_add(pool, frame, LOAD_FOR_PATCH, batch);
    }
    return 0;
}

/* A writer must not run ahead of an image that is failing or away, or past the dirty limit. */
static bool may_patch(const struct bc_pool *pool, page_id page)
{
    const struct frame *const frame = table_find(pool, page);

    return (frame == NULL || frame_state(frame) == FRAME_LOADING) && !barrier_covers(pool, page) &&
           !load_is_failing(pool) && dirty_failed_count(pool) == 0 &&
           dirty_count(pool) + patch_list(pool)->count < pool->limits.dirty &&
           timeout_availability(pool, IO_READ, page) < STORE_STALLED;
}

bool pool_patch_page(struct bc_pool *pool, page_id page, size_t start, const uint8_t *data,
                     size_t length, enum access_kind kind)
{
    struct list batch = {0};

    pthread_mutex_lock(&pool->lock);
    const bool known = patch_find(pool, page) != NULL;
    struct patch *const patch =
        may_patch(pool, page) ? patch_write(pool, page, start, data, length) : NULL;
    if (patch != NULL) {
        const bool filling = kind != ACCESS_LOOKUP && !patch_is_whole(patch);

        (*(known ? &pool->stats.hits : &pool->stats.misses))++;
        patch->kind = known ? patch->kind : kind;
        if ((filling || try_start(pool, patch, &batch) != 0) && patch->due == NEVER) {
            patch_schedule(pool, patch, monotonic_now() + (filling ? FILLING_TIME : 0));
        }
    }
    pthread_mutex_unlock(&pool->lock);
    transfer_submit(pool, &batch);
    return patch != NULL;
}

int partial_complete(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline)
{
    const uint64_t start = pool->last_stamp;
    int wait_error = 0;
    int error = 0;

    for (bool pending = true; pending && wait_error == 0;) {
        struct list batch = {0};
        page_id loading = INVALID_PAGE;
        page_id blocked = INVALID_PAGE;

        error = 0;
        for (const struct link *link = patch_list(pool)->first, *next; link != NULL; link = next) {
            const struct patch *const patch = patch_of(link);
            const page_id page = patch->page;

            next = link->next;
            if (patch->since > start || page - first >= count) {
                continue;
            }
            const int result = patch->failed > start && !patch_is_whole(patch)
                                   ? -EIO
                                   : try_start(pool, patch, &batch);

            if (result == -EAGAIN) {
                blocked = page;
            } else if (result != 0) {
                error = result;
            } else if (patch_find(pool, page) != NULL) {
                loading = page;
            }
        }
        pending = loading != INVALID_PAGE || blocked != INVALID_PAGE;
        if (!pending || transfer_issue(pool, &batch)) {
            continue;
        }
        wait_error =
            loading == INVALID_PAGE && load_room(pool, blocked, LOAD_FOR_PATCH) == LOAD_MAY_START
                ? reclaim_wait(pool, WAIT_FOR_ALL, deadline)
                : timeout_await(pool, IO_READ, deadline);
    }
    return error != 0 ? error : wait_error;
}

/* Starts the patches that are due, and returns when the next one will be. */
static uint64_t start_due(struct bc_pool *pool, struct list *batch)
{
    const uint64_t now = monotonic_now();
    uint64_t soonest = NEVER;

    for (const struct link *link = patch_list(pool)->first, *next; link != NULL; link = next) {
        struct patch *const patch = patch_of(link);

        next = link->next;
        if (patch->due <= now && try_start(pool, patch, batch) == 0) {
            patch->due = NEVER;
        } else if (patch->due <= now) {
            patch->due = now + BLOCKED_DELAY;
            writeback_add_condemned(pool, true, batch);
        }
        soonest = min_u64(soonest, patch->due);
    }
    return soonest;
}

static void *run(void *argument)
{
    struct bc_pool *const pool = argument;

    pthread_mutex_lock(&pool->lock);
    while (!pool->partial->stopping) {
        struct list batch = {0};
        const uint64_t next = start_due(pool, &batch);

        if (!transfer_issue(pool, &batch)) {
            patch_sleep(pool, next);
        }
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

int partial_create(struct bc_pool *pool)
{
    if (!pool->config.cleaning || pool->store->read_only) {
        return 0;
    }
    if ((pool->partial = calloc_lines(sizeof *pool->partial)) == NULL) {
        return -ENOMEM;
    }
    const int error = thread_start(&pool->partial->thread, "bc-patches", run, pool);
    if (error != 0) {
        free(pool->partial);
        pool->partial = NULL;
    }
    return error;
}

void partial_destroy(struct bc_pool *pool)
{
    if (pool->partial != NULL) {
        pthread_mutex_lock(&pool->lock);
        pool->partial->stopping = true;
        patch_wake(pool);
        pthread_mutex_unlock(&pool->lock);
        pthread_join(pool->partial->thread, NULL);
        free(pool->partial);
    }
}
