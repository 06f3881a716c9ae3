#include "config.h"

#include "image/witness.h"

#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/util.h"

static bool is_blank(const uint8_t *data)
{
    return data[0] == 0 && memcmp(data, data + 1, PAGE_BYTES - 1) == 0;
}

static struct witness witness_of(page_id page, const uint8_t *data)
{
    return (struct witness){page, XXH3_64bits(data, PAGE_BYTES), true, is_blank(data)};
}

/*
 * A slot goes to the page with the lowest hash, so the sample is even and soon stops changing. A
 * blank page says little, and gives way to any other.
 */
void witnesses_sample(struct witnesses *witnesses, page_id page, const uint8_t *data)
{
    const uint64_t rank = mix_u64(page);
    struct witness *const slot = &witnesses->all[WITNESSES_RECENT + rank % WITNESSES_SAMPLED];
    const bool outranks = rank < mix_u64(slot->page);

    if (!slot->known || ((outranks || slot->blank) && !is_blank(data))) {
        *slot = witness_of(page, data);
    }
}

void witnesses_add_recent(struct witnesses *witnesses, page_id page, const uint8_t *data)
{
    witnesses->all[witnesses->next_recent] = witness_of(page, data);
    witnesses->next_recent = (witnesses->next_recent + 1) % WITNESSES_RECENT;
}

void witnesses_forget(struct witnesses *witnesses, page_id first, page_id end)
{
    for (size_t i = 0; i < WITNESSES; i++) {
        struct witness *const witness = &witnesses->all[i];

        witness->known = witness->known && (witness->page < first || witness->page >= end);
    }
}

bool witness_matches(const struct witness *witness, const uint8_t *data)
{
    return XXH3_64bits(data, PAGE_BYTES) == witness->checksum;
}
