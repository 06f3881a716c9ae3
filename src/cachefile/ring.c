#include "config.h"

#include "cachefile/ring.h"

#include <errno.h>
#include <string.h>

#include "base/region.h"

/* A bucket or a link holds a place plus LINK_FIRST, or one of these. */
enum {
    LINK_NONE, /* an empty bucket, or a block that is not in the index */
    LINK_END,
    LINK_FIRST
};

/* While rebuilding, a zeroing of up to this many pages looks each one up. */
#define SHORT_ZEROING 64
#define LOOKAHEAD 16
#define MAX_CHECKED_BLOCKS 1024

static uint64_t bucket_count(const struct ring *ring)
{
    return ring->layout.ring / 2;
}

static uint64_t reference_words(const struct ring *ring)
{
    return ring->layout.ring / 64 + 1;
}

int ring_init(struct ring *ring, const struct layout *layout, uint64_t position)
{
    *ring = (struct ring){.layout = *layout, .at = {position, position, position, position}};
    ring->entries = region_create_huge(layout->ring, sizeof *ring->entries);
    ring->links = region_create_huge(layout->ring, sizeof *ring->links);
    ring->buckets = region_create_huge(bucket_count(ring), sizeof *ring->buckets);
    ring->referenced = region_create(reference_words(ring), sizeof *ring->referenced);
    ring->dirty_regions = region_create(RING_REGIONS, sizeof *ring->dirty_regions);
    return ring->entries != NULL && ring->links != NULL && ring->buckets != NULL &&
                   ring->referenced != NULL && ring->dirty_regions != NULL
               ? 0
               : -ENOMEM;
}

void ring_destroy(struct ring *ring)
{
    region_destroy(ring->entries, ring->layout.ring, sizeof *ring->entries);
    region_destroy(ring->links, ring->layout.ring, sizeof *ring->links);
    region_destroy(ring->buckets, bucket_count(ring), sizeof *ring->buckets);
    region_destroy(ring->referenced, reference_words(ring), sizeof *ring->referenced);
    region_destroy(ring->dirty_regions, RING_REGIONS, sizeof *ring->dirty_regions);
    ranges_destroy(&ring->zeroed);
    *ring = (struct ring){0};
}

static uint32_t place_of(const struct ring *ring, uint64_t position)
{
    return (uint32_t)(position % ring->layout.ring);
}

static uint32_t *bucket_of(const struct ring *ring, page_id page)
{
    return &ring->buckets[(mix_u64(page) >> 32) * bucket_count(ring) >> 32];
}

/* The bucket or link that leads to the page, or else the one that ends its chain. */
static uint32_t *link_to(const struct ring *ring, page_id page)
{
    uint32_t *link = bucket_of(ring, page);

    while (*link >= LINK_FIRST && entry_page(ring->entries[*link - LINK_FIRST]) != page) {
        link = &ring->links[*link - LINK_FIRST];
    }
    return link;
}

uint64_t ring_find(const struct ring *ring, page_id page)
{
    const uint32_t link = *link_to(ring, page);
    const uint64_t size = ring->layout.ring;

    if (link < LINK_FIRST) {
        return NO_POSITION;
    }
    return ring->at.tail + (link - LINK_FIRST + size - place_of(ring, ring->at.tail)) % size;
}

bool ring_is_live(const struct ring *ring, uint64_t position)
{
    return ring->links[place_of(ring, position)] != LINK_NONE;
}

bool ring_may_supersede(const struct ring *ring, page_id page, uint64_t since)
{
    return ring->forgotten > since || ring_find(ring, page) != NO_POSITION ||
           ranges_find(&ring->zeroed, page) != NULL;
}

void ring_reference(struct ring *ring, uint64_t position)
{
    const uint32_t place = place_of(ring, position);

    ring->referenced[place / 64] |= UINT64_C(1) << place % 64;
}

bool ring_is_referenced(const struct ring *ring, uint64_t position)
{
    const uint32_t place = place_of(ring, position);

    return (ring->referenced[place / 64] >> place % 64 & 1) != 0;
}

/* The last region also takes whatever the image grows by. */
static uint64_t region_of(const struct ring *ring, page_id page)
{
    return min_u64(page >> ring->region_shift, RING_REGIONS - 1);
}

void ring_fit_regions(struct ring *ring, uint64_t image_bytes)
{
    INVARIANT(ring->dirty_pages == 0);
    ring->region_shift = 0;
    while (pages_covering(image_bytes) >> ring->region_shift >= RING_REGIONS) {
        ring->region_shift++;
    }
}

page_id ring_seek(const struct ring *ring, page_id page, page_id end, bool dirty)
{
    if (ring->dirty_pages == 0 || page >= end) {
        return dirty ? end : min_u64(page, end);
    }
    for (uint64_t region = region_of(ring, page); region <= region_of(ring, end - 1); region++) {
        if ((ring->dirty_regions[region] != 0) == dirty) {
            return max_u64(page, region << ring->region_shift);
        }
    }
    return end;
}

/* For a live block whose page begins, or ceases, to count as changed. */
static void count_dirty(struct ring *ring, uint64_t position, bool begins)
{
    if (ring_is_dirty(ring, position)) {
        uint32_t *const region =
            &ring->dirty_regions[region_of(ring, entry_page(*ring_entry(ring, position)))];

        *region = begins ? *region + 1 : *region - 1;
        ring->dirty_pages = begins ? ring->dirty_pages + 1 : ring->dirty_pages - 1;
    }
}

static void unindex(struct ring *ring, uint64_t position)
{
    const uint32_t place = place_of(ring, position);

    *link_to(ring, entry_page(ring->entries[place])) = ring->links[place];
    ring->links[place] = LINK_NONE;
    ring->referenced[place / 64] &= ~(UINT64_C(1) << place % 64);
    ring->pages--;
    count_dirty(ring, position, false);
}

static void unindex_page(struct ring *ring, page_id page)
{
    const uint64_t position = ring_find(ring, page);

    if (position != NO_POSITION) {
        unindex(ring, position);
    }
}

static void index_page(struct ring *ring, uint64_t position)
{
    const uint32_t place = place_of(ring, position);
    const page_id page = entry_page(ring->entries[place]);
    uint32_t *const bucket = bucket_of(ring, page);

    unindex_page(ring, page);
    ring->links[place] = *bucket != LINK_NONE ? *bucket : LINK_END;
    *bucket = place + LINK_FIRST;
    ring->pages++;
    count_dirty(ring, position, true);
}

static struct range range_at(const struct ring *ring, uint64_t position)
{
    const struct entry entry = *ring_entry(ring, position);

    return (struct range){entry_page(entry), entry_end(entry), position};
}

/* Takes out the copies that are older than a range that covers them, in one pass over the log. */
static void sweep(struct ring *ring, const struct ranges *ranges)
{
    for (uint64_t position = ring->at.tail; position < ring->at.head; position++) {
        const struct range *const range =
            ring_is_live(ring, position)
                ? ranges_find(ranges, entry_page(*ring_entry(ring, position)))
                : NULL;

        if (range != NULL && range->position > position) {
            unindex(ring, position);
        }
    }
}

static void unindex_range(struct ring *ring, struct range range)
{
    /* A lookup costs about as much as passing eight entries. */
    if (range.end - range.first > max_u64((ring->at.head - ring->at.tail) / 8, SHORT_ZEROING)) {
        sweep(ring, &(struct ranges){.all = &range, .count = 1});
        return;
    }
    for (page_id page = range.first; page < range.end; page++) {
        unindex_page(ring, page);
    }
}

static void skip_clean_entries(struct ring *ring)
{
    if (!ring_has_changes(ring)) {
        ring->at.drained = ring->at.draining = ring->at.head;
    }
}

void ring_clear(struct ring *ring, uint64_t from, uint64_t to)
{
    for (uint64_t position = from; position < to; position++) {
        *ring_entry(ring, position) = (struct entry){0};
    }
}

/* Long zeroings are only collected, so that all of them together cost one sweep. */
static int replay_zeroing(struct ring *ring, uint64_t position, struct ranges *long_ones)
{
    const struct range range = range_at(ring, position);

    if (ranges_reserve(&ring->zeroed, 1) != 0 || ranges_reserve(long_ones, 1) != 0) {
        return -ENOMEM;
    }
    if (range.end - range.first > SHORT_ZEROING) {
        ranges_add(long_ones, range);
    } else {
        unindex_range(ring, range);
    }
    if (position >= ring->at.drained) {
        ranges_add(&ring->zeroed, range);
    }
    return 0;
}

/* A page can be appended again before the superblock says that it is drained. */
static bool repeats_change(const struct ring *ring, uint64_t position)
{
    const uint64_t older = position > ring->at.drained
                               ? ring_find(ring, entry_page(*ring_entry(ring, position)))
                               : NO_POSITION;

    return older != NO_POSITION && ring_is_dirty(ring, older);
}

static void empty_index(struct ring *ring)
{
    for (uint64_t position = ring->at.tail; ring->pages > 0; position++) {
        if (ring_is_live(ring, position)) {
            unindex(ring, position);
        }
    }
    ranges_destroy(&ring->zeroed);
    ring->changes_end = 0;
}

int ring_rebuild(struct ring *ring, const struct image_facts *facts)
{
    struct ranges long_ones = {0};
    int error = 0;

    empty_index(ring);
    ring_fit_regions(ring, facts->bytes);
    for (uint64_t position = ring->at.tail; position < ring->at.head && error == 0; position++) {
        const struct entry entry = *ring_entry(ring, position);
        const bool dirty = ring_is_dirty(ring, position);

        __builtin_prefetch(bucket_of(ring, entry_page(*ring_entry(ring, position + LOOKAHEAD))));
        if (entry_is_zeroing(entry)) {
            error = replay_zeroing(ring, position, &long_ones);
        } else if (entry_is_page(entry) &&
                   (dirty || (position >= facts->clean_from && !repeats_change(ring, position)))) {
            index_page(ring, position);
        }
        ring->changes_end = dirty ? position + 1 : ring->changes_end;
    }
    if (error == 0) {
        if (long_ones.count > 0) {
            sweep(ring, &long_ones);
        }
        skip_clean_entries(ring);
        ring_check(ring);
    }
    ranges_destroy(&long_ones);
    return error;
}

void ring_append(struct ring *ring, const struct entry *entries, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        const uint64_t position = ring->at.head++;

        *ring_entry(ring, position) = entries[i];
        if (entry_is_page(entries[i])) {
            index_page(ring, position);
        } else if (entry_is_zeroing(entries[i])) {
            unindex_range(ring, range_at(ring, position));
            ranges_add(&ring->zeroed, range_at(ring, position));
        }
        ring->changes_end = entry_is_change(entries[i]) ? position + 1 : ring->changes_end;
    }
    skip_clean_entries(ring);
    ring_check(ring);
}

void ring_close_segment(struct ring *ring)
{
    ring->at.head = layout_segment_start(&ring->layout, ring->at.head) + ring->layout.segment;
    skip_clean_entries(ring);
    ring_check(ring);
}

void ring_set_drained(struct ring *ring, uint64_t position)
{
    for (uint64_t done = ring->at.drained; done < position; done++) {
        if (ring_is_live(ring, done)) {
            count_dirty(ring, done, false);
        } else if (entry_is_zeroing(*ring_entry(ring, done))) {
            ring->forgotten = max_u64(ring->forgotten, done + 1);
        }
    }
    ranges_drop_before(&ring->zeroed, position);
    ring->at.drained = position;
    ring->batches++;
    skip_clean_entries(ring);
    ring_check(ring);
}

void ring_drop(struct ring *ring, uint64_t position)
{
    INVARIANT(!ring_is_dirty(ring, position));
    unindex(ring, position);
    ring->forgotten = max_u64(ring->forgotten, position + 1);
}

void ring_evict(struct ring *ring)
{
    const uint64_t end = ring->at.tail + ring->layout.segment;

    for (uint64_t position = ring->at.tail; position < end; position++) {
        if (ring_is_live(ring, position)) {
            ring_drop(ring, position);
        }
    }
    ring->at.tail = end;
    ring_check(ring);
}

static void check_index(const struct ring *ring)
{
    uint64_t pages = 0;
    uint64_t dirty_pages = 0;

    for (uint64_t position = ring->at.tail; position < ring->at.head; position++) {
        const struct entry entry = *ring_entry(ring, position);
        const struct range *const zeroed = ranges_find(&ring->zeroed, entry_page(entry));

        if (ring_is_live(ring, position)) {
            INVARIANT(entry_is_page(entry) && ring_find(ring, entry_page(entry)) == position);
            INVARIANT(zeroed == NULL || zeroed->position < position);
            pages++;
            dirty_pages += ring_is_dirty(ring, position);
        } else if (ring_is_dirty(ring, position)) {
            INVARIANT(zeroed != NULL || ring_find(ring, entry_page(entry)) != NO_POSITION);
        }
        INVARIANT(!ring_is_dirty(ring, position) || position < ring->changes_end);
    }
    INVARIANT(pages == ring->pages && dirty_pages == ring->dirty_pages);
}

void ring_check(const struct ring *ring)
{
    const struct positions *const at = &ring->at;

    INVARIANT(at->tail <= at->drained && at->drained <= at->draining && at->draining <= at->head);
    INVARIANT(at->head - at->tail <= ring->layout.ring && at->tail % ring->layout.segment == 0);
    INVARIANT(ring_has_changes(ring) ||
              (at->drained == at->head && ring->dirty_pages == 0 && ring->zeroed.count == 0));
    if (CHECKS_INVARIANTS && ring->layout.ring <= MAX_CHECKED_BLOCKS) {
        check_index(ring);
    }
}
