#include "config.h"

#include "image/http/failed.h"

#include "base/page.h"
#include "base/util.h"

#define MAX_STRIKES 3

void failed_add(struct list *ranges, struct byte_range range)
{
    const uint64_t pages = pages_covering(range.length);
    struct failed_range *const failed = pages > 1 ? malloc(sizeof *failed) : NULL;

    if (failed != NULL) {
        *failed = (struct failed_range){.range = range, .unclaimed = pages, .unended = pages};
        list_append(ranges, &failed->link);
    }
}

struct failed_range *failed_claim(const struct list *ranges, struct byte_range task)
{
    for (const struct link *link = task.length <= PAGE_BYTES ? ranges->first : NULL; link != NULL;
         link = link->next) {
        struct failed_range *const failed = CONTAINER_OF(link, struct failed_range, link);

        if (task.offset - failed->range.offset < failed->range.length && failed->unclaimed > 0) {
            failed->unclaimed--;
            return failed;
        }
    }
    return NULL;
}

void failed_end_page(struct list *ranges, struct failed_range *range, bool succeeded)
{
    range->strikes = succeeded ? 0 : range->strikes + 1;
    range->mending = succeeded;
    if (--range->unended == 0) {
        list_remove(ranges, &range->link);
        free(range);
    }
}

bool failed_has_room(const struct failed_range *range)
{
    return range->mending || range->in_flight == 0;
}

bool failed_is_hopeless(const struct failed_range *range)
{
    return range->strikes >= MAX_STRIKES;
}

void failed_clear(struct list *ranges)
{
    for (const struct link *link; (link = list_pop(ranges)) != NULL;) {
        free(CONTAINER_OF(link, struct failed_range, link));
    }
}
