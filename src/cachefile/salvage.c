/* Giving up the changes from the first damaged one on. */
#include "config.h"

#include <errno.h>

#include "cachefile/cachefile.h"
#include "cachefile/state.h"

static int compare_ranges(const void *left, const void *right)
{
    const page_id a = ((const struct range *)left)->first;
    const page_id b = ((const struct range *)right)->first;

    return (a > b) - (a < b);
}

bool cachefile_list_lost(struct cachefile *file,
                         void (*report)(void *context, uint64_t offset, uint64_t length),
                         void *context)
{
    const struct ring *const ring = &file->ring;
    const uint64_t end = file->findings.damaged ? file->findings.extent : ring->at.head;
    struct range *const lost = calloc(end - ring->at.head + 1, sizeof *lost);
    size_t count = 0;

    if (lost == NULL) {
        return false;
    }
    for (uint64_t position = ring->at.head; position < end; position++) {
        const struct entry entry = *ring_entry(ring, position);

        if (entry_is_change(entry)) {
            lost[count++] = (struct range){entry_page(entry), entry_end(entry), position};
        }
    }
    qsort(lost, count, sizeof *lost, compare_ranges);
    for (size_t i = 0; i < count;) {
        struct range run = lost[i];

        for (; i < count && lost[i].first <= run.end; i++) {
            run.end = max_u64(run.end, lost[i].end);
        }
        /* The image may have grown since its size was stored. */
        const uint64_t stop =
            run.end == pages_covering(file->facts.bytes) ? file->facts.bytes : run.end * PAGE_BYTES;
        report(context, run.first * PAGE_BYTES, stop - run.first * PAGE_BYTES);
    }
    free(lost);
    return !file->findings.incomplete;
}

/* Makes sure that the file counts as damaged for as long as the rest is unfinished. */
static int record_damage(struct cachefile *file, uint64_t new_head)
{
    struct superblock superblock = {0, file->ring.layout, file->stored, file->facts};

    /* If the image has some of the lost changes, what is known of it does not hold. */
    if (file->stored.draining > file->ring.at.head) {
        superblock.facts.clean_from = new_head;
        superblock.facts.witness_count = 0;
    }
    superblock.facts.damage_seen = true;
    superblock.positions.tail = file->ring.at.tail;
    superblock.positions.head = max_u64(file->findings.extent, new_head);
    file->facts = superblock.facts;
    return device_store_superblock(&file->device, &superblock);
}

/*
 * The lost records are erased, so that no later recovery finds them. The damaged segment gets a
 * summary without them, and the log goes on in the next.
 */
static int cut_log(struct cachefile *file)
{
    struct ring *const ring = &file->ring;
    const uint64_t start = layout_segment_start(&ring->layout, ring->at.head);
    const uint64_t end = min_u64(start + ring->layout.segment, ring->at.tail + ring->layout.ring);
    int error = record_damage(file, end);

    if (error == 0) {
        error = image_grow(file->device.image, ring->layout.bytes);
    }
    if (error == 0) {
        error = state_erase(file, "salvaging", ring->at.head, max_u64(file->findings.extent, end));
    }
    if (error == 0 && start < end) {
        ring_clear(ring, ring->at.head, end);
        error = device_write_summary(&file->device, &ring->layout, start, file->findings.chain,
                                     ring_entry(ring, start));
    }
    if (error == 0) {
        ring->at.head = end;
        error = ring_rebuild(ring, &file->facts);
    }
    return error != 0 ? error : state_checkpoint(file);
}

int cachefile_salvage(struct cachefile *file, struct failure *failure)
{
    const int error = file->findings.damaged ? cut_log(file) : 0;

    if (error != 0) {
        return state_fail(file, failure, error, "salvage the cache file");
    }
    file->findings.damaged = file->findings.incomplete = false;
    return 0;
}
