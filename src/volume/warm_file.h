/* The warm file's format, which blkcache(1) describes. Every version must stay readable. */
#ifndef VOLUME_WARM_FILE_H
#define VOLUME_WARM_FILE_H

#include "base/page.h"
#include "base/replace.h"

/* The numbers of pages of an image of this size, the hottest first. */
struct warm_list {
    uint64_t image_bytes;
    page_id *pages; /* for the owner to free */
    uint32_t count;
};

enum warm_verdict {
    WARM_GOOD,
    WARM_MISSING,
    WARM_EMPTY,
    WARM_DAMAGED,
    WARM_NEWER,
    WARM_OTHER_IMAGE,
    WARM_NO_MEMORY,
    /* From here on, what is there may not be overwritten. */
    WARM_FOREIGN,
    WARM_UNREADABLE /* errno says why */
};

/*
 * Reads the first so many pages for an image of list->image_bytes, which may have grown since.
 * Unless the file is good, there are none.
 */
enum warm_verdict warm_file_read(const char *path, uint32_t limit, struct warm_list *list);

/* Looks only at the start: WARM_GOOD for any warm file, whatever its state. */
enum warm_verdict warm_file_identify(const char *path);

/* Replaces whatever is there, in one step. */
int warm_file_write(const struct place_of_file *place, const struct warm_list *list);

#endif
