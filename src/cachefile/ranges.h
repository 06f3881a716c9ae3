/* Ranges of pages, each with the position of the newest entry that covers it. The user locks. */
#ifndef CACHEFILE_RANGES_H
#define CACHEFILE_RANGES_H

#include "base/page.h"

struct range {
    page_id first;
    page_id end;
    uint64_t position;
};

/* Sorted and disjoint. All zeros is an empty set. */
struct ranges {
    struct range *all;
    size_t count;
    size_t capacity;
    uint64_t pages;
};

/* Leaves an empty set. */
void ranges_destroy(struct ranges *ranges);

/* Makes room for this many calls of ranges_add. */
int ranges_reserve(struct ranges *ranges, size_t additions);

/* The range takes the place of whatever it overlaps. */
void ranges_add(struct ranges *ranges, struct range range);

/* The range that has the page, or NULL. */
const struct range *ranges_find(const struct ranges *ranges, page_id page);

/* Drops those with an earlier position. */
void ranges_drop_before(struct ranges *ranges, uint64_t position);

#endif
