/*
 * Learns how much is worth fetching around a miss. For each size of aligned block, it follows the
 * share of recent misses that fetching such blocks would have saved. That needs no fetching, so it
 * also notices when to begin and when to stop. The user does the locking. All zeros knows nothing.
 */
#ifndef VOLUME_LOCALITY_H
#define VOLUME_LOCALITY_H

#include "store/store.h"

#define LOCALITY_SIZES 9 /* from 16 KiB to 4 MiB */
#define LOCALITY_SLOTS 512

struct fetched_block {
    uint64_t block;
    uint64_t number; /* among this size's fetches, from 1 */
};

struct locality {
    uint32_t samples; /* up to a cap */
    struct block_size {
        double saved;
        uint64_t fetches;
        struct fetched_block blocks[LOCALITY_SLOTS];
    } sizes[LOCALITY_SIZES];
};

/*
 * For a miss, and for the first use of a page that was a guess. retention is how many unused pages
 * may be counted on to stay.
 */
void locality_note(struct locality *locality, page_id page, uint32_t retention);

/* The size of block, in pages and up to most, that makes misses cheapest on this link; or 0. */
uint32_t locality_choose(const struct locality *locality, const struct store_link *link,
                         uint32_t most);

#endif
