/*
 * Copies of the pages that were changed while they were suspect; see suspects.c. The change itself
 * goes to the server as usual. Reads are answered from the copy, until rewrite.c frees it.
 */
#include "config.h"

#include <inttypes.h>
#include <string.h>

#include "image/nbd/internal.h"

uint32_t kept_find(const struct kept *kept, page_id page)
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
    const uint32_t index = kept_find(kept, page);

    return index < kept->count && kept->pages[index].page == page;
}

/* Copies a page that has no copy yet. False if there is no room. */
static bool add(struct kept *kept, const struct image_task *task, page_id page)
{
    const uint32_t index = kept_find(kept, page);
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
    for (uint32_t i = kept_find(kept, pages.first);
         i < kept->count && kept->pages[i].page < pages.end; i++) {
        memcpy(kept->pages[i].data, task_page(job->task, kept->pages[i].page), PAGE_BYTES);
    }
    return true;
}

bool kept_is_being_rewritten(const struct kept *kept, struct page_range pages)
{
    for (size_t i = 0; i < MAX_REWRITES && kept->count > 0; i++) {
        if (kept->rewrites[i].image != NULL &&
            page_ranges_overlap(pages, task_pages(&kept->rewrites[i].task))) {
            return true;
        }
    }
    return false;
}

void kept_note_connection(struct nbd_image *image)
{
    const uint64_t until = monotonic_now() + image->base.timeout;

    suspects_start_clock(&image->suspects, until);
    if (image->kept.count > 0 && image->suspects.count > 0) {
        image->kept.due = image->suspects.all[image->suspects.count - 1].until;
    }
}

void kept_rewrite_rests(struct image_task *task)
{
    (void)task;
}

bool kept_admit(struct nbd_image *image, const struct job *job)
{
    const struct image_task *const task = job->task;

    if (task->resting == kept_rewrite_rests || task->kind == IO_SYNC || task_is_seek(task)) {
        return true;
    }
    return !kept_is_being_rewritten(&image->kept, task_pages(task)) &&
           (task->kind == IO_READ || keep_change(image, job));
}

void kept_correct_read(const struct kept *kept, const struct image_task *task)
{
    const struct page_range pages = task_pages(task);

    for (uint32_t i = kept_find(kept, pages.first);
         i < kept->count && kept->pages[i].page < pages.end; i++) {
        memcpy(task_page(task, kept->pages[i].page), kept->pages[i].data, PAGE_BYTES);
    }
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
                        image->endpoint->name,
                        min_u64((i + 1 - first) * PAGE_BYTES, image->base.bytes - offset), offset);
            first = i + 1;
        }
        free(kept->pages[i].data);
    }
}
