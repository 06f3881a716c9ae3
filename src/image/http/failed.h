/*
 * Ranges that have failed. The scheduler asks again for each page of such a range, to find the good
 * ones. These get one try each, and none once a few in a row have failed too.
 */
#ifndef IMAGE_HTTP_FAILED_H
#define IMAGE_HTTP_FAILED_H

#include "base/list.h"
#include "image/http/answer.h"

struct failed_range {
    struct link link;
    struct byte_range range;
    uint64_t unclaimed; /* pages that have not been asked for again */
    uint64_t unended;   /* those, and the ones that have not ended since */
    uint32_t strikes;   /* pages that have failed since one succeeded */
    uint32_t in_flight; /* the user counts these */
    bool mending;       /* the last page succeeded */
};

/* Remembers a range of several pages until each has ended again. Without memory it does nothing. */
void failed_add(struct list *ranges, struct byte_range range);

/* The range that a task of one page is from, or NULL. failed_end_page must follow. */
struct failed_range *failed_claim(const struct list *ranges, struct byte_range task);

/* Such a task has ended. This may free the range. */
void failed_end_page(struct list *ranges, struct failed_range *range, bool succeeded);

/* Pages go one by one, unless the last one succeeded. */
bool failed_has_room(const struct failed_range *range);
bool failed_is_hopeless(const struct failed_range *range);

void failed_clear(struct list *ranges);

#endif
