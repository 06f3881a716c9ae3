/*
 * Witnesses: the checksums of a few pages whose contents on the image are known. Reading them again
 * tells whether it is still the same image. They cannot prove that nothing has changed.
 *
 * All zeros is an empty set. The user does the locking.
 */
#ifndef IMAGE_WITNESS_H
#define IMAGE_WITNESS_H

#include <stdbool.h>

#include "base/page.h"

#define WITNESSES_RECENT 16
#define WITNESSES_SAMPLED 16
#define WITNESSES (WITNESSES_RECENT + WITNESSES_SAMPLED)

struct witness {
    page_id page;
    uint64_t checksum;
    bool known;
    bool blank; /* all zeros, as in any new image */
};

struct witnesses {
    /* A ring of the latest changes, which an older copy lacks; then an even sample of all pages. */
    struct witness all[WITNESSES];
    uint32_t next_recent;
};

/* Both take a whole page as it is on stable storage. Sampling is cheap enough for every page. */
void witnesses_sample(struct witnesses *witnesses, page_id page, const uint8_t *data);
void witnesses_add_recent(struct witnesses *witnesses, page_id page, const uint8_t *data);

/* For pages that may change, from first up to but not including end. */
void witnesses_forget(struct witnesses *witnesses, page_id first, page_id end);

bool witness_matches(const struct witness *witness, const uint8_t *data);

#endif
