#include "config.h"

#include "volume/locality.h"

#define SMALLEST_SHIFT 2
/* The share follows about this many misses. It starts as if a few had been saved by nothing. */
#define MEMORY 8
#define DOUBT 3
/* Chance reaches this too seldom to matter, even though one block can be a thousand pages. */
#define LEAST_SAVED 0.55
/* A link that has never been full has shown only part of its rate. */
#define HOPED_RATE (32 * MIB)

void locality_note(struct locality *locality, page_id page, uint32_t retention)
{
    locality->samples = min_u32(locality->samples + 1, MEMORY - DOUBT);
    for (unsigned i = 0; i < LOCALITY_SIZES; i++) {
        struct block_size *const size = &locality->sizes[i];
        const uint64_t block = page >> (SMALLEST_SHIFT + i);
        struct fetched_block *const slot = &size->blocks[mix_u64(block) % LOCALITY_SLOTS];
        const bool saved = slot->number != 0 && slot->block == block &&
                           size->fetches - slot->number < retention >> (SMALLEST_SHIFT + i);

        size->saved += (saved - size->saved) / (locality->samples + DOUBT);
        if (!saved) {
            *slot = (struct fetched_block){block, ++size->fetches};
        }
    }
}

uint32_t locality_choose(const struct locality *locality, const struct store_link *link,
                         uint32_t most)
{
    const double rate = (double)(link->saturated ? link->rate : max_u64(link->rate, HOPED_RATE));
    const double pages_per_trip = rate * (double)link->delay / (double)SECOND / PAGE_BYTES;
    double least_cost = 1; /* in round trips for each miss of today */
    uint32_t best = 0;

    for (unsigned i = 0; i < LOCALITY_SIZES && 1U << (SMALLEST_SHIFT + i) <= most; i++) {
        const uint32_t pages = 1U << (SMALLEST_SHIFT + i);
        const double saved = locality->sizes[i].saved;
        /* The page that missed goes first, so a reader waits for half of the block on average. */
        const double cost = (1 - saved) * (1 + pages / pages_per_trip / 2);

        /* Of two that are about as good, the smaller wastes less. */
        if (saved >= LEAST_SAVED && cost < 0.9 * least_cost) {
            least_cost = cost;
            best = pages;
        }
    }
    return best;
}
