#include "config.h"

#include "replay/sizes.h"

#include <errno.h>

#include "base/region.h"
#include "base/text.h"
#include "base/util.h"

#define PICKED_SIZES 8
#define FEWEST_PICKED_SIZES 4
#define SMALLEST_MOUNT_FRAMES 16

/* Measured and rounded up: a frame with its page-table entry and its share of a policy's history.
 */
#define FRAME_BYTES 256
#define USE_BYTES 24 /* for each of the K uses that lru-k remembers */

static uint64_t bytes_needed(const struct simulation *simulation)
{
    uint64_t frames = 0;
    uint64_t frame_bytes = 0;

    for (size_t i = 0; i < simulation->size_count; i++) {
        frames += simulation->frames[i];
    }
    for (size_t i = 0; i < simulation->policy_count; i++) {
        frame_bytes += FRAME_BYTES + (simulation->image_path != NULL ? PAGE_BYTES : 0) +
                       (simulation->policies[i] == &policy_lru_k ? simulation->k * USE_BYTES : 0);
    }
    return frames * frame_bytes;
}

static void pick_up_to(struct simulation *simulation, uint32_t largest)
{
    const uint32_t least =
        clamp_u32(largest >> (FEWEST_PICKED_SIZES - 1), 1, SMALLEST_MOUNT_FRAMES);

    simulation->size_count = 0;
    for (uint64_t frames = max_u64(largest >> (PICKED_SIZES - 1), least); frames <= largest;
         frames *= 2) {
        simulation->frames[simulation->size_count++] = (uint32_t)frames;
    }
}

void sizes_pick(struct simulation *simulation, uint64_t distinct_pages)
{
    /* The estimate may be a little low. */
    const uint64_t enough = min_u64(distinct_pages + distinct_pages / 32, POOL_MAX_FRAMES);
    uint32_t largest = 1;

    while (largest < enough) {
        largest *= 2;
    }
    do {
        pick_up_to(simulation, largest);
        largest /= 2;
    } while (largest > 0 && bytes_needed(simulation) > machine_memory_bytes() / 2);
}

int sizes_check(const struct simulation *simulation, struct failure *failure)
{
    const uint64_t needed = bytes_needed(simulation);

    if (needed <= machine_memory_bytes()) {
        return 0;
    }
    return FAIL(failure, -ENOMEM,
                "--cache-size: simulating these caches could take %s of memory, and this machine "
                "has %s; give smaller or fewer sizes, or fewer policies",
                text_of_size(needed).text, text_of_size(machine_memory_bytes()).text);
}
