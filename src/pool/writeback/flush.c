/* Writing pages out on demand, and making writers wait for that. */
#include "config.h"

#include <errno.h>

#include "pool/evict.h"
#include "pool/patch.h"
#include "pool/table.h"
#include "pool/timeout.h"
#include "pool/writeback/internal.h"

/* A range up to this long is looked up page by page, which needs no allocation. */
#define SMALL_RANGE POOL_MAX_BATCH

struct write_out {
    struct deadline *deadline;
    uint64_t start; /* changes up to this stamp are pending */
    page_id *pages; /* those that may still have one, in order */
    size_t count;
    int error;
    bool given_up; /* the deadline has passed */
};

/* The unwritten pages of a range, in order, in an array for the caller to free. May wait. */
static page_id *collect(struct bc_pool *pool, page_id first, uint64_t count, size_t *found)
{
    page_id *const pages = malloc((dirty_count(pool) + patch_list(pool)->count) * sizeof *pages);

    *found = 0;
    if (pages == NULL) {
        return NULL;
    }
    for (enum dirty_list which = 0; which < DIRTY_LISTS; which++) {
        for (const struct link *link = dirty_list(pool, which)->first; link; link = link->next) {
            const page_id page = frame_of(link)->page;

            if (page - first < count) {
                pages[(*found)++] = page;
            }
        }
    }
    for (const struct link *link = patch_list(pool)->first; link != NULL; link = link->next) {
        if (patch_of(link)->page - first < count) {
            pages[(*found)++] = patch_of(link)->page;
        }
    }
    pthread_mutex_unlock(&pool->lock);
    wait_announce();
    pages_sort(pages, *found);
    pthread_mutex_lock(&pool->lock);
    return pages;
}

/* The page's frame if it still has a pending change. A page gets one attempt of its own. */
static struct frame *pending_frame(const struct bc_pool *pool, struct write_out *out, page_id page)
{
    struct frame *const frame = out->given_up ? NULL : table_find(pool, page);

    if (frame == NULL || !frame_is_unwritten(frame) || frame->since > out->start) {
        return NULL;
    }
    if (frame->error != 0 && frame->written > out->start) {
        out->error = out->error != 0 ? out->error : -frame->error;
        return NULL;
    }
    return frame;
}

/* Claims a frame whose latch a writer holds. The pin keeps it in place during the wait. */
static void claim_latched(struct bc_pool *pool, struct frame *frame, bool background,
                          struct list *batch)
{
    atomic_fetch_add(&frame->word, 1);
    pthread_mutex_unlock(&pool->lock);
    latch_shared(&frame->latch);
    pthread_mutex_lock(&pool->lock);
    write_claim(pool, frame, background, batch);
    latch_release_shared(&frame->latch);
    evict_unpin(pool, frame);
}

static void note_wait(struct write_out *out, int error)
{
    if (error != 0) {
        out->error = error;
        out->given_up = true;
    }
}

/* Gets a write going for every page that is pending, and forgets the others. */
static void start_writes(struct bc_pool *pool, struct write_out *out)
{
    const bool background = out->count > SMALL_RANGE;
    struct list batch = {0};
    size_t kept = 0;

    for (size_t i = 0; i < out->count; i++) {
        struct frame *frame = NULL;

        while ((frame = pending_frame(pool, out, out->pages[i])) != NULL &&
               !frame_is_in_flight(frame) && !write_claim(pool, frame, background, &batch)) {
            if (frame_is_fenced(frame) || write_spare(pool) == 0) {
                if (write_borrow(pool)) {
                    continue;
                }
                note_wait(out, transfer_issue_or_wait(pool, &batch, IO_WRITE, out->deadline));
            } else if (!transfer_issue(pool, &batch)) {
                claim_latched(pool, frame, background, &batch);
            }
        }
        if (frame != NULL) {
            out->pages[kept++] = out->pages[i];
        }
        if (batch.count >= STORE_MAX_RUN) {
            transfer_issue(pool, &batch);
        }
    }
    transfer_perform(pool, &batch);
    out->count = kept;
}

/* Waits out the writes in flight. A page that had changed again meanwhile stays pending. */
static void await_writes(struct bc_pool *pool, struct write_out *out)
{
    size_t kept = 0;

    for (size_t i = 0; i < out->count; i++) {
        const struct frame *frame = NULL;

        while ((frame = pending_frame(pool, out, out->pages[i])) != NULL &&
               frame_is_in_flight(frame)) {
            note_wait(out, timeout_await(pool, IO_WRITE, out->deadline));
        }
        if (frame != NULL) {
            out->pages[kept++] = out->pages[i];
        }
        if (i % STORE_MAX_RUN == STORE_MAX_RUN - 1) {
            /* Lets misses in, when there is a long list of finished pages to get through. */
            pthread_mutex_unlock(&pool->lock);
            pthread_mutex_lock(&pool->lock);
        }
    }
    out->count = kept;
}

int writeback_range(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline)
{
    page_id few[SMALL_RANGE];
    struct write_out out = {.deadline = deadline, .start = pool->last_stamp, .pages = few};

    if (dirty_count(pool) == 0) {
        return 0;
    }
    if (count <= SMALL_RANGE) {
        for (; out.count < count; out.count++) {
            few[out.count] = first + out.count;
        }
    } else if ((out.pages = collect(pool, first, count, &out.count)) == NULL) {
        return -ENOMEM;
    }
    while (out.count > 0) {
        start_writes(pool, &out);
        await_writes(pool, &out);
    }
    if (out.pages != few) {
        free(out.pages);
    }
    /* The pool is likely to go idle. This spares it a wake-up for pages that are written. */
    if (count == ALL_PAGES && pool->writeback->cleaner.alarm != NEVER && dirty_count(pool) == 0) {
        writeback_wake(pool);
    }
    return out.error;
}

int writeback_retry_one(struct bc_pool *pool, struct deadline *deadline)
{
    const struct link *const failed = dirty_list(pool, DIRTY_FAILED)->first;

    /* If there is none, all are being tried right now, or zeroed. */
    return failed != NULL ? writeback_range(pool, frame_of(failed)->page, 1, deadline)
                          : timeout_await(pool, IO_WRITE, deadline);
}

int writeback_throttle(struct bc_pool *pool, struct deadline *deadline)
{
    int error = 0;

    /* Each write that ends lets as many pages in, so writers take on the store's own pace. */
    while (error == 0 && dirty_count(pool) >= pool->limits.dirty) {
        if (dirty_failed_count(pool) >= pool->limits.failed) {
            error = writeback_retry_one(pool, deadline);
        } else {
            writeback_notify(pool);
            error = timeout_await(pool, IO_WRITE, deadline);
        }
    }
    return error;
}

bool pool_list_unwritten(struct bc_pool *pool,
                         void (*report)(void *context, uint64_t offset, uint64_t length),
                         void *context)
{
    size_t count = 0;

    pthread_mutex_lock(&pool->lock);
    page_id *const pages = dirty_count(pool) + patch_list(pool)->count > 0
                               ? collect(pool, 0, ALL_PAGES, &count)
                               : NULL;
    const bool lost = pool->writeback->history.data_lost;
    pthread_mutex_unlock(&pool->lock);

    for (size_t start = 0, end = 1; start < count; end++) {
        if (end == count || pages[end] != pages[end - 1] + 1) {
            const uint64_t offset = pages[start] * PAGE_BYTES;

            report(context, offset,
                   min_u64((end - start) * PAGE_BYTES, store_bytes(pool->store) - offset));
            start = end;
        }
    }
    free(pages);
    return lost;
}
