/*
 * Copies of the pages that were changed while they were suspect; see suspects.c. The change itself
 * goes to the server as usual. Reads are answered from the copy, and once the page is no longer
 * suspect, a task of the image's own writes it again and frees it. Such a rewrite never shares a
 * page with another job that has begun.
 */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/wait.h"
#include "image/nbd/internal.h"

#define RETRY_DELAY (250 * MILLISECOND)
#define LOOK_INTERVAL (10 * MILLISECOND)

/* The index of the first copy of this page or a later one. */
static uint32_t find(const struct kept *kept, page_id page)
{
    uint32_t low = 0;

    for (uint32_t high = kept->count; low < high;) {
        const uint32_t middle = (low + high) / 2;

        if (kept->pages[middle].page < page) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

bool kept_has(const struct kept *kept, page_id page)
{
    const uint32_t index = find(kept, page);

    return index < kept->count && kept->pages[index].page == page;
}

/* Copies a page that has no copy yet. False if there is no room. */
static bool add(struct kept *kept, const struct image_task *task, page_id page)
{
    const uint32_t index = find(kept, page);
    struct kept_page *const place = &kept->pages[index];
    uint8_t *const data = kept->count < MAX_KEPT_PAGES ? malloc(PAGE_BYTES) : NULL;

    if (data == NULL) {
        return false;
    }
    memmove(place + 1, place, (kept->count++ - index) * sizeof *place);
    *place = (struct kept_page){page, memcpy(data, task_page(task, page), PAGE_BYTES)};
    return true;
}

static bool keep_change(struct nbd_image *image, const struct job *job)
{
    struct kept *const kept = &image->kept;
    const struct page_range pages = task_pages(job->task);

    for (uint32_t i = 0; i < image->suspects.count; i++) {
        const struct suspect *const suspect = &image->suspects.all[i];
        const page_id end =
            suspect_threatens(suspect, job) ? min_u64(pages.end, suspect->pages.end) : 0;

        for (page_id page = max_u64(pages.first, suspect->pages.first); page < end; page++) {
            if (!kept_has(kept, page) && !add(kept, job->task, page)) {
                return false;
            }
            kept->due = max_u64(kept->due, suspect->until);
        }
    }
    for (uint32_t i = find(kept, pages.first); i < kept->count && kept->pages[i].page < pages.end;
         i++) {
        memcpy(kept->pages[i].data, task_page(job->task, kept->pages[i].page), PAGE_BYTES);
    }
    return true;
}

static bool is_being_rewritten(const struct kept *kept, struct page_range pages)
{
    for (size_t i = 0; i < MAX_REWRITES && kept->count > 0; i++) {
        if (kept->rewrites[i].image != NULL &&
            page_ranges_overlap(pages, task_pages(&kept->rewrites[i].task))) {
            return true;
        }
    }
    return false;
}

static void end_rewrite(struct image_task *task, int result)
{
    struct rewrite *const rewrite = CONTAINER_OF(task, struct rewrite, task);
    struct nbd_image *const image = rewrite->image;
    struct kept *const kept = &image->kept;
    const struct page_range pages = task_pages(task);
    uint32_t count = find(kept, pages.first);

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

void kept_note_connection(struct nbd_image *image)
{
    const uint64_t until = monotonic_now() + image->base.timeout;

    suspects_start_clock(&image->suspects, until);
    if (image->kept.count > 0 && image->suspects.count > 0) {
        image->kept.due = image->suspects.all[image->suspects.count - 1].until;
    }
}

bool kept_admit(struct nbd_image *image, const struct job *job)
{
    const struct image_task *const task = job->task;

    if (task->done == end_rewrite || task->kind == IO_SYNC || task_is_seek(task)) {
        return true;
    }
    return !is_being_rewritten(&image->kept, task_pages(task)) &&
           (task->kind == IO_READ || keep_change(image, job));
}

void kept_correct_read(const struct kept *kept, const struct image_task *task)
{
    const struct page_range pages = task_pages(task);

    for (uint32_t i = find(kept, pages.first); i < kept->count && kept->pages[i].page < pages.end;
         i++) {
        memcpy(task_page(task, kept->pages[i].page), kept->pages[i].data, PAGE_BYTES);
    }
}

static bool may_rewrite(const struct nbd_image *image, page_id page)
{
    return !suspects_cover(&image->suspects, page) &&
           !is_being_rewritten(&image->kept, (struct page_range){page, page + 1});
}

static void ignore_rest(struct image_task *task)
{
    (void)task;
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
        .resting = ignore_rest,
        .done = end_rewrite,
    };
    jobs_start(&image->base, &rewrite->task);
    return count;
}

void kept_advance(struct nbd_image *image)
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

uint64_t kept_deadline(const struct nbd_image *image)
{
    return image->kept.has_news
               ? 0
               : min_u64(image->kept.retry_at, suspects_next_expiry(&image->suspects));
}

int kept_settle(struct image *base, uint64_t since)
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
                image->uri.shown, (max_u64(due, now) - now + SECOND - 1) / SECOND);
    for (uint64_t next_due = due; next_due != 0; next_due = kept->due) {
        const uint64_t deadline = max_u64(min_u64(next_due, latest_due), since) + base->timeout;

        if (monotonic_now() >= deadline) {
            const int error = kept->error;

            return error != 0 ? error : -EIO;
        }
        monotonic_sleep(LOOK_INTERVAL);
    }
    return 0;
}

void kept_destroy(struct nbd_image *image)
{
    const struct kept *const kept = &image->kept;

    for (uint32_t i = 0, first = 0; i < kept->count; i++) {
        if (i + 1 == kept->count || kept->pages[i + 1].page != kept->pages[i].page + 1) {
            const uint64_t offset = kept->pages[first].page * PAGE_BYTES;

            log_message(image->logger, BC_LOG_ERROR,
                        "%s: a write from a lost connection may have overwritten %" PRIu64
                        " bytes at offset %" PRIu64,
                        image->uri.shown,
                        min_u64((i + 1 - first) * PAGE_BYTES, image->base.bytes - offset), offset);
            first = i + 1;
        }
        free(kept->pages[i].data);
    }
}
