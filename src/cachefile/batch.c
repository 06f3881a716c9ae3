#include "config.h"

#include "cachefile/batch.h"

#include <errno.h>

static uint64_t choose_cut(const struct ring *ring, const struct positions *at, bool ordered)
{
    /* Space is freed a batch at a time, and writers are only paced smoothly while there is some. */
    const uint64_t span = min_u64(ring->layout.ring / 8, BATCH_MAX_SPAN);
    const bool resumes = at->draining > at->drained;
    const uint64_t end =
        min_u64(resumes ? at->draining : at->head, at->drained + span + HEADER_ENTRIES);
    bool has_changes = false;

    for (uint64_t position = at->drained; position < end; position++) {
        const struct entry entry = *ring_entry(ring, position);
        const bool follows_sync = (entry.word & ENTRY_AFTER_SYNC) != 0;

        if ((entry_begins_record(entry) || entry_kind(entry) == ENTRY_UNUSED) &&
            (position - at->drained >= span ||
             (ordered && !resumes && has_changes && follows_sync))) {
            return position;
        }
        has_changes |= entry_is_change(entry);
    }
    return end;
}

static int compare_by_page(const void *left, const void *right)
{
    const page_id a = ((const struct batch_page *)left)->page;
    const page_id b = ((const struct batch_page *)right)->page;

    return (a > b) - (a < b);
}

/* Keeps each page's newest version, unless a later zeroing covers it. */
static void reduce(struct batch *batch)
{
    uint32_t kept = 0;

    qsort(batch->pages, batch->count, sizeof *batch->pages, compare_by_page);
    for (uint32_t i = 0; i < batch->count;) {
        struct batch_page newest = batch->pages[i];
        const struct range *const zeroing = ranges_find(&batch->zeroings, newest.page);

        for (; i < batch->count && batch->pages[i].page == newest.page; i++) {
            newest.position = max_u64(newest.position, batch->pages[i].position);
        }
        if (zeroing == NULL || zeroing->position < newest.position) {
            batch->pages[kept++] = newest;
        }
    }
    batch->count = kept;
}

int batch_plan(struct batch *batch, const struct ring *ring, const struct positions *at,
               bool ordered)
{
    batch->from = at->drained;
    batch->cut = choose_cut(ring, at, ordered);
    batch->ordered = ordered;
    batch->count = 0;
    ranges_drop_before(&batch->zeroings, NO_POSITION);
    for (uint64_t position = batch->from; position < batch->cut; position++) {
        const struct entry entry = *ring_entry(ring, position);

        if (entry_kind(entry) == ENTRY_CHANGE) {
            batch->pages[batch->count++] = (struct batch_page){entry_page(entry), position};
        } else if (entry_is_zeroing(entry)) {
            if (ranges_reserve(&batch->zeroings, 1) != 0) {
                return -ENOMEM;
            }
            ranges_add(&batch->zeroings,
                       (struct range){entry_page(entry), entry_end(entry), position});
        }
    }
    reduce(batch);
    return 0;
}

void batch_update_witnesses(const struct batch *batch, const struct ring *ring,
                            struct image_facts *facts)
{
    static const uint8_t zeros[BC_PAGE_SIZE];

    for (uint32_t i = 0; i < facts->witness_count; i++) {
        struct page_witness *const witness = &facts->witnesses[i];
        const struct batch_page *const sent =
            bsearch(&(struct batch_page){witness->page, 0}, batch->pages, batch->count,
                    sizeof *batch->pages, compare_by_page);

        if (sent != NULL && sent->position != NO_POSITION) {
            witness->checksum = ring_entry(ring, sent->position)->value;
        } else if (sent != NULL || ranges_find(&batch->zeroings, witness->page) != NULL) {
            witness->checksum = page_checksum(&ring->layout, witness->page, zeros);
        }
    }
}
