/* Writing pages out on demand, and syncing the image. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "pool/internal.h"

/* A range up to this long is looked up page by page, which needs no allocation. */
#define SMALL_RANGE POOL_MAX_BATCH

struct write_out {
    uint64_t start; /* the stamp up to which changes are owed to the image */
    page_id *pages; /* those that may still be owed, in order */
    size_t count;
    int error;
    bool given_up; /* the image is away */
};

/* The unwritten pages of a range, in order, in an array for the caller to free. May wait. */
static page_id *collect(struct bc_pool *pool, page_id first, uint64_t count, size_t *found)
{
    const struct list *const lists[] = {&pool->dirty, &pool->condemned, &pool->failed,
                                        &pool->fenced, &pool->in_flight};
    page_id *const pages = malloc(dirty_count(pool) * sizeof *pages);

    *found = 0;
    if (pages == NULL) {
        return NULL;
    }
    for (size_t i = 0; i < LENGTH(lists); i++) {
        for (const struct link *link = lists[i]->first; link != NULL; link = link->next) {
            const page_id page = frame_of(link)->page;

            if (page - first < count) {
                pages[(*found)++] = page;
            }
        }
    }
    pthread_mutex_unlock(&pool->lock);
    wait_announce();
    pages_sort(pages, *found);
    pthread_mutex_lock(&pool->lock);
    return pages;
}

/* The page's frame if a write of it is still owed. A page gets one attempt of its own. */
static struct frame *owed_frame(const struct bc_pool *pool, struct write_out *out, page_id page)
{
    struct frame *const frame = out->given_up ? NULL : pool_find(pool, page);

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
    transfer_add_write(pool, frame, background, batch);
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

/* Gets a write going for every page that is owed, and forgets the others. */
static void start_writes(struct bc_pool *pool, struct write_out *out)
{
    const bool background = out->count > SMALL_RANGE;
    struct list batch = {0};
    size_t kept = 0;

    for (size_t i = 0; i < out->count; i++) {
        struct frame *frame = NULL;

        while ((frame = owed_frame(pool, out, out->pages[i])) != NULL &&
               !frame_is_in_flight(frame) && !transfer_add_write(pool, frame, background, &batch)) {
            if (frame_is_fenced(frame) || transfer_slab_spare(&pool->writes) == 0) {
                note_wait(out, transfer_issue_or_wait(pool, &batch));
            } else if (!transfer_issue(pool, &batch)) {
                claim_latched(pool, frame, background, &batch);
            }
        }
        if (frame != NULL) {
            out->pages[kept++] = out->pages[i];
        }
        if (batch.count >= SCHEDULER_MAX_MERGE) {
            transfer_issue(pool, &batch);
        }
    }
    transfer_issue(pool, &batch);
    out->count = kept;
}

/* Waits out the writes in flight. A page that had changed again meanwhile stays owed. */
static void await_writes(struct bc_pool *pool, struct write_out *out)
{
    size_t kept = 0;

    for (size_t i = 0; i < out->count; i++) {
        const struct frame *frame = NULL;

        while ((frame = owed_frame(pool, out, out->pages[i])) != NULL &&
               frame_is_in_flight(frame)) {
            note_wait(out, patience_wait(pool, &pool->progressed));
        }
        if (frame != NULL) {
            out->pages[kept++] = out->pages[i];
        }
        if (i % SCHEDULER_MAX_MERGE == SCHEDULER_MAX_MERGE - 1) {
            /* Lets misses in, when there is a long list of finished pages to get through. */
            pthread_mutex_unlock(&pool->lock);
            pthread_mutex_lock(&pool->lock);
        }
    }
    out->count = kept;
}

int sync_write_range(struct bc_pool *pool, page_id first, uint64_t count)
{
    page_id few[SMALL_RANGE];
    struct write_out out = {.start = pool->last_stamp, .pages = few};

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
    return out.error;
}

int pool_write_out(struct bc_pool *pool, page_id first, uint64_t count)
{
    pthread_mutex_lock(&pool->lock);
    const int error = sync_write_range(pool, first, count);
    if (count == ALL_PAGES) {
        cleaner_cancel_timer(pool);
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

/*
 * A failed sync may have lost any write since the last good one, and a second sync would not say
 * so. Pages that are still held are written again. For the others there is no remedy.
 */
static void distrust_writes(struct bc_pool *pool, int error)
{
    pool->sync_error = error;
    pool->sync_failed = pool_stamp(pool);
    if (pool->image->changes_are_stable) {
        return;
    }
    pool->data_lost |= pool->last_dropped > pool->synced;
    for (frame_id id = 0; id < pool->frames_used; id++) {
        struct frame *const frame = &pool->frames[id];

        if (frame_state(frame) == FRAME_WRITING ||
            (frame_state(frame) == FRAME_CLEAN && frame->written > pool->synced)) {
            dirty_mark(pool, frame);
        }
    }
}

static int conclude_sync(struct bc_pool *pool, const struct errand *errand)
{
    if (errand->result == 0) {
        pool->synced = errand->begun;
    } else {
        distrust_writes(pool, errand->result);
    }
    return 0; /* all who waited read the outcome from the stamps */
}

int pool_sync(struct bc_pool *pool, page_id first, uint64_t count)
{
    pthread_mutex_lock(&pool->lock);
    const uint64_t start = pool->last_stamp;
    const int write_error = sync_write_range(pool, first, count);
    const uint64_t needed = pool->image->needs_no_sync ? 0 : pool->last_change;
    bool synced_here = false;
    int wait_error = 0;

    /* One sync of the image at a time, which serves all who were waiting when it began. */
    while (pool->synced < needed && pool->sync_failed <= start && !pool->data_lost &&
           wait_error == 0) {
        if (pool->syncing.busy) {
            wait_error = patience_wait(pool, &pool->errand_ended);
        } else {
            wait_error = patience_run(pool, &pool->syncing, (struct io_request){.kind = IO_SYNC},
                                      conclude_sync);
            synced_here = true;
        }
    }
    const bool lost = pool->data_lost;
    const int sync_error = lost || pool->sync_failed > start ? pool->sync_error : 0;
    pthread_mutex_unlock(&pool->lock);

    if (sync_error != 0 && synced_here) {
        log_limited(&pool->config.logger, &pool->sync_errors[lost], BC_LOG_ERROR,
                    "cannot sync the image: %s; %s", strerror(-sync_error),
                    lost ? "changes since the last good sync may be lost, so every later sync fails"
                    : pool->image->changes_are_stable
                        ? "this mount's own changes are safe"
                        : "writing all changes since the last good sync again");
    }
    return write_error != 0 ? write_error : sync_error != 0 ? sync_error : wait_error;
}

static int conclude_seek(struct bc_pool *pool, const struct errand *errand)
{
    (void)pool;
    return errand->result;
}

int pool_seek(struct bc_pool *pool, enum io_kind kind, uint64_t *offset)
{
    const page_id page = *offset / PAGE_BYTES;

    pthread_mutex_lock(&pool->lock);
    int error = image_is_away(pool->image)
                    ? -EIO
                    : sync_write_range(pool, page, image_page_count(pool->image) - page);
    while (error == 0 && pool->seeking.busy) {
        error = patience_wait(pool, &pool->errand_ended);
    }
    const bool asked = error == 0;
    if (asked) {
        error = patience_run(pool, &pool->seeking,
                             (struct io_request){.kind = kind, .offset = *offset}, conclude_seek);
    }
    if (error == 0) {
        *offset = pool->seeking.request.offset;
    } else if (!asked || error != -ENXIO) {
        /* The image's holes are unknown or not to be believed. Calling all data is always right. */
        *offset = kind == IO_SEEK_HOLE ? pool->image->bytes : *offset;
        error = 0;
    }
    pthread_mutex_unlock(&pool->lock);
    return error;
}

bool pool_list_unwritten(struct bc_pool *pool,
                         void (*report)(void *context, uint64_t offset, uint64_t length),
                         void *context)
{
    size_t count = 0;

    pthread_mutex_lock(&pool->lock);
    page_id *const pages = dirty_count(pool) > 0 ? collect(pool, 0, ALL_PAGES, &count) : NULL;
    const bool lost = pool->data_lost;
    pthread_mutex_unlock(&pool->lock);

    for (size_t start = 0, end = 1; start < count; end++) {
        if (end == count || pages[end] != pages[end - 1] + 1) {
            const uint64_t offset = pages[start] * PAGE_BYTES;

            report(context, offset,
                   min_u64((end - start) * PAGE_BYTES, pool->image->bytes - offset));
            start = end;
        }
    }
    free(pages);
    return lost;
}
