/*
 * The log as it is known in memory: an entry for each block, and an index of each page's newest
 * copy. It takes 22.2 bytes for each block, 5.6 MiB for each GiB. The user does the locking, but
 * an entry does not change between the tail and the head, and can be read there without a lock.
 *
 * A page that is neither in the index nor in zeroed has no undrained change, so the image has it.
 */
#ifndef CACHEFILE_RING_H
#define CACHEFILE_RING_H

#include "cachefile/format.h"
#include "cachefile/ranges.h"

/* Changed pages are counted in this many equal parts of the image, for seeking. */
#define RING_REGIONS 131072

struct ring {
    struct layout layout;
    struct positions at; /* drained is at the head, unless there are changes */
    struct entry *entries;
    uint64_t changes_end; /* the position after the last change */
    uint64_t forgotten;   /* the position after the newest entry that has left without a trace */
    uint64_t batches;     /* calls of ring_set_drained */
    struct ranges zeroed; /* by undrained zeroings; a page in the index is newer */

    /* The index: hash chains through the blocks' places in the ring. */
    uint32_t *buckets;
    uint32_t *links;
    uint64_t *referenced; /* a bit for each place */
    uint64_t pages;
    uint64_t dirty_pages;
    uint32_t *dirty_regions;
    unsigned region_shift;
};

/* An empty log at this position. After a failure too, ring_destroy must follow. */
int ring_init(struct ring *ring, const struct layout *layout, uint64_t position);
void ring_destroy(struct ring *ring);

/* A segment's entries are consecutive. */
static inline struct entry *ring_entry(const struct ring *ring, uint64_t position)
{
    return &ring->entries[position % ring->layout.ring];
}

static inline bool ring_has_changes(const struct ring *ring)
{
    return ring->at.drained < ring->changes_end;
}

static inline uint64_t ring_backlog(const struct ring *ring)
{
    return ring->at.head - ring->at.drained;
}

/* Changed pages and zeroed ranges. A page that is both counts twice, up to the image's size. */
static inline uint64_t ring_dirty_bytes(const struct ring *ring, uint64_t image_bytes)
{
    return min_u64((ring->dirty_pages + ring->zeroed.pages) * PAGE_BYTES, image_bytes);
}

/* Marks the blocks from one position up to another as unused. They must not be in the index. */
void ring_clear(struct ring *ring, uint64_t from, uint64_t to);

/* Builds everything else from the entries and the positions. After a failure it can be repeated. */
int ring_rebuild(struct ring *ring, const struct image_facts *facts);

/* Suits the regions to an image's size. There must be no changes. */
void ring_fit_regions(struct ring *ring, uint64_t image_bytes);

/* The position of the page's newest copy, or NO_POSITION. */
uint64_t ring_find(const struct ring *ring, page_id page);

/* True if the block holds its page's newest copy. */
bool ring_is_live(const struct ring *ring, uint64_t position);

static inline bool ring_is_dirty(const struct ring *ring, uint64_t position)
{
    return position >= ring->at.drained && entry_is_change(*ring_entry(ring, position));
}

/* False if the page has had no change since the head was at this position, and has no copy. */
bool ring_may_supersede(const struct ring *ring, page_id page, uint64_t since);

void ring_reference(struct ring *ring, uint64_t position);
bool ring_is_referenced(const struct ring *ring, uint64_t position);

/* The first page from this one on, and before end, whose region has changed pages, or has none. */
page_id ring_seek(const struct ring *ring, page_id page, page_id end, bool dirty);

/* Takes in a commit that is stable. Its zeroings need room in ring->zeroed. */
void ring_append(struct ring *ring, const struct entry *entries, uint32_t count);

/* Moves the head past the summary of its segment, which is stable. */
void ring_close_segment(struct ring *ring);

/* The image has, stably, all changes before this position. */
void ring_set_drained(struct ring *ring, uint64_t position);

/* Takes a clean page out of the index. */
void ring_drop(struct ring *ring, uint64_t position);

/* Drops the oldest segment, which is drained. */
void ring_evict(struct ring *ring);

/* In a debug build, checks the positions; and everything, if the ring is small. */
void ring_check(const struct ring *ring);

#endif
