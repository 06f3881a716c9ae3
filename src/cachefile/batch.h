/* A batch: the changes between two positions, reduced to what the image has to be sent. */
#ifndef CACHEFILE_BATCH_H
#define CACHEFILE_BATCH_H

#include "cachefile/ring.h"

#define BATCH_MAX_SPAN 65536

struct batch_page {
    page_id page;
    uint64_t position; /* NO_POSITION for zeros */
};

struct batch {
    uint64_t from;
    uint64_t cut;
    bool ordered;
    struct ranges zeroings; /* these go first */
    uint32_t count;
    struct batch_page pages[BATCH_MAX_SPAN + HEADER_ENTRIES]; /* sorted */
};

/*
 * Plans the next one, for a ring that was at these positions. It needs no lock. A batch that was
 * cut off is planned again as it was; an ordered one ends where a sync did.
 */
int batch_plan(struct batch *batch, const struct ring *ring, const struct positions *at,
               bool ordered);

/* Makes the witnesses what the image is after the batch. */
void batch_update_witnesses(const struct batch *batch, const struct ring *ring,
                            struct image_facts *facts);

#endif
