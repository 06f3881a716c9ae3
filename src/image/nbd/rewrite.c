/*
 * Once a page is no longer suspect, a task of the image's own writes its kept copy again and frees
 * it. Such a rewrite never shares a page with another job that has begun.
 */
#include "config.h"

#include <errno.h>
#include <inttypes.h>

#include "base/wait.h"
#include "image/nbd/internal.h"

#define RETRY_DELAY (250 * MILLISECOND)
#define LOOK_INTERVAL (10 * MILLISECOND)

static void end_rewrite(struct image_task *task, int result)
{
    struct rewrite *const rewrite = CONTAINER_OF(task, struct rewrite, task);
    struct nbd_image *const image = rewrite->image;
    struct kept *const kept = &image->kept;
    const struct page_range pages = task_pages(task);
    uint32_t count = kept_find(kept, pages.first);

    rewrite->image = NULL;
    kept->has_news = true;
    if (image_count(&image->base, IO_WRITE, pages.end - pages.first, result) != 0) {
        kept->error = result;
        kept->retry_at = monotonic_now() + RETRY_DELAY;
        return;
    }
    for (uint32_t i = count; i < kept->count; i++) {
        const struct kept_page copy = kept->pages[i];

        /* A lost connection may have made it suspect again. */
        if (copy.page < pages.end && !suspects_cover(&image->suspects, copy.page)) {
            free(copy.data);
        } else {
            kept->pages[count++] = copy;
        }
    }
    kept->count = count;
    if (count == 0) {
        kept->error = 0;
        kept->due = 0;
    }
}

static bool may_rewrite(const struct nbd_image *image, page_id page)
{
    return !suspects_cover(&image->suspects, page) &&
           !kept_is_being_rewritten(&image->kept, (struct page_range){page, page + 1});
}

/* Starts rewriting the run of copies at this index, if it may. Returns how many it has passed. */
static uint32_t start_rewrite(struct nbd_image *image, struct rewrite *rewrite, uint32_t index)
{
    struct kept *const kept = &image->kept;
    const struct kept_page *const run = &kept->pages[index];
    const uint64_t offset = run->page * PAGE_BYTES;
    uint32_t count = 0;

    for (; count < min_u32(kept->count - index, REWRITE_PAGES) &&
           run[count].page == run->page + count && may_rewrite(image, run[count].page);
         count++) {
        rewrite->vector[count] = (struct iovec){run[count].data, PAGE_BYTES};
    }
    if (count == 0) {
        return 1;
    }
    if (jobs_work_on(image, (struct page_range){run->page, run->page + count})) {
        kept->retry_at = monotonic_now() + LOOK_INTERVAL;
        return count;
    }
    rewrite->image = image;
    rewrite->task = (struct image_task){
        .kind = IO_WRITE,
        .offset = offset,
        .length = min_u64(count * PAGE_BYTES, image->base.bytes - offset),
        .vector = rewrite->vector,
        .resting = kept_rewrite_rests,
        .done = end_rewrite,
    };
    jobs_start(&image->base, &rewrite->task);
    return count;
}

void rewrite_advance(struct nbd_image *image)
{
    struct kept *const kept = &image->kept;
    uint32_t index = 0;

    if (suspects_expire(&image->suspects) || kept->has_news) {
        kept->has_news = false;
        kept->retry_at = kept->retry_at != NEVER ? kept->retry_at : 0;
        jobs_release_held(image);
    }
    if (kept->retry_at == NEVER || monotonic_now() < kept->retry_at) {
        return;
    }
    kept->retry_at = NEVER;
    for (size_t i = 0; i < MAX_REWRITES; i++) {
        while (index < kept->count && kept->rewrites[i].image == NULL) {
            index += start_rewrite(image, &kept->rewrites[i], index);
        }
    }
}

uint64_t rewrite_deadline(const struct nbd_image *image)
{
    return image->kept.has_news
               ? 0
               : min_u64(image->kept.retry_at, suspects_next_expiry(&image->suspects));
}

int rewrite_settle(struct image *base, uint64_t since)
{
    struct nbd_image *const image = nbd_image_of(base);
    const struct kept *const kept = &image->kept;
    const uint64_t due = kept->due;

    if (due == 0) {
        return 0;
    }
    /* A lost connection puts the rewrites off, but not for ever. */
    const uint64_t latest_due = max_u64(due, since) + base->timeout;
    const uint64_t now = monotonic_now();

    wait_announce();
    log_message(image->logger, BC_LOG_INFO,
                "%s: waiting %" PRIu64 " seconds to write again what a write from a lost "
                "connection could overwrite",
                image->endpoint->name, (max_u64(due, now) - now + SECOND - 1) / SECOND);
    int error = 0;
    pause_watch_hold(&image->watch);
    for (uint64_t next_due = due; next_due != 0 && error == 0; next_due = kept->due) {
        if (monotonic_now() < max_u64(min_u64(next_due, latest_due), since) + base->timeout) {
            monotonic_sleep(LOOK_INTERVAL);
        } else if ((error = kept->error) == 0) {
            error = -EIO;
        }
    }
    pause_watch_release(&image->watch);
    return error;
}
