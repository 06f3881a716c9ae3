#include "config.h"

#include "cachefile/ranges.h"

#include <errno.h>
#include <string.h>

#include "base/util.h"

void ranges_destroy(struct ranges *ranges)
{
    free(ranges->all);
    *ranges = (struct ranges){0};
}

int ranges_reserve(struct ranges *ranges, size_t additions)
{
    /* A new range can split an old one. */
    const size_t needed = ranges->count + 2 * additions;

    if (needed > ranges->capacity) {
        struct range *const all = realloc(ranges->all, 2 * needed * sizeof *all);

        if (all == NULL) {
            return -ENOMEM;
        }
        ranges->all = all;
        ranges->capacity = 2 * needed;
    }
    return 0;
}

/* The index of the first range that ends after the page. */
static size_t search(const struct ranges *ranges, page_id page)
{
    size_t low = 0;

    for (size_t high = ranges->count; low < high;) {
        const size_t middle = low + (high - low) / 2;

        if (ranges->all[middle].end <= page) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

void ranges_add(struct ranges *ranges, struct range range)
{
    struct range *const all = ranges->all;
    const size_t from = search(ranges, range.first);
    struct range pieces[3];
    size_t count = 0;
    size_t to = from;

    INVARIANT(ranges->count + 2 <= ranges->capacity && range.first < range.end);
    for (; to < ranges->count && all[to].first < range.end; to++) {
        ranges->pages -= min_u64(all[to].end, range.end) - max_u64(all[to].first, range.first);
    }
    if (from < to && all[from].first < range.first) {
        pieces[count++] = (struct range){all[from].first, range.first, all[from].position};
    }
    pieces[count++] = range;
    if (from < to && all[to - 1].end > range.end) {
        pieces[count++] = (struct range){range.end, all[to - 1].end, all[to - 1].position};
    }
    memmove(all + from + count, all + to, (ranges->count - to) * sizeof *all);
    memcpy(all + from, pieces, count * sizeof *all);
    ranges->count = ranges->count + count - (to - from);
    ranges->pages += range.end - range.first;
}

const struct range *ranges_find(const struct ranges *ranges, page_id page)
{
    const size_t index = search(ranges, page);

    return index < ranges->count && ranges->all[index].first <= page ? &ranges->all[index] : NULL;
}

void ranges_drop_before(struct ranges *ranges, uint64_t position)
{
    size_t kept = 0;

    for (size_t i = 0; i < ranges->count; i++) {
        if (ranges->all[i].position >= position) {
            ranges->all[kept++] = ranges->all[i];
        } else {
            ranges->pages -= ranges->all[i].end - ranges->all[i].first;
        }
    }
    ranges->count = kept;
}
