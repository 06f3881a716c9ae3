/* Reading and checking many pages of the log at once, for a thread that keeps them in place. */
#ifndef CACHEFILE_FETCH_H
#define CACHEFILE_FETCH_H

#include "cachefile/state.h"

struct fetch {
    uint64_t position; /* the caller sets these two */
    uint8_t *data;
    int result; /* -EBADMSG if the page fails its checksum */
    struct io_request request;
    struct fetch_group *group;
};

/* No lock is held. */
void fetch_from_log(struct cachefile *file, struct fetch *fetches, uint32_t count);

#endif
