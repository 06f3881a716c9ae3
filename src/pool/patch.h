/*
 * Patches: bytes that were written to part of a page which the pool does not hold. The page's
 * content is the store's with the patch on top. Whatever next gives the page a frame with valid
 * data applies the patch, which ends it. So a failed load loses nothing, and hits never meet one.
 */
#ifndef POOL_PATCH_H
#define POOL_PATCH_H

#include "pool/internal.h"

#define MAX_PATCHES 512

struct patch {
    struct link link;
    page_id page;
    enum access_kind kind;
    uint64_t since;  /* the stamp of its oldest write */
    uint64_t failed; /* the stamp at which the page's last load failed, or 0 */
    uint64_t due;    /* the time at which to load the page, unless that is under way */
    uint64_t valid[PAGE_BYTES / 64]; /* a bit for each byte */
    uint8_t data[PAGE_BYTES];
};

static inline struct patch *patch_of(const struct link *link)
{
    return CONTAINER_OF(link, struct patch, link);
}

int patch_create(struct bc_pool *pool);
void patch_destroy(struct bc_pool *pool);
void patch_check(const struct bc_pool *pool);

/* All of them, oldest first. */
const struct list *patch_list(const struct bc_pool *pool);
struct patch *patch_find(const struct bc_pool *pool, page_id page);

/* Stores bytes in the page's patch, or in a new one. NULL if there is no room for that. */
struct patch *patch_write(struct bc_pool *pool, page_id page, size_t start, const uint8_t *data,
                          size_t length);
bool patch_is_whole(const struct patch *patch);

/* Copies the patch of the frame's page, if any, into the frame, and ends the patch. */
void patch_apply(struct bc_pool *pool, const struct frame *frame);
/* Ends the patches of a range that has been zeroed. */
void patch_drop(struct bc_pool *pool, page_id first, uint64_t count);

/* patch_sleep may wait: until that time, until a patch is due before it, or for patch_wake. */
void patch_sleep(struct bc_pool *pool, uint64_t until);
void patch_wake(struct bc_pool *pool);
void patch_schedule(struct bc_pool *pool, struct patch *patch, uint64_t due);
void patch_note_failed_load(struct bc_pool *pool, page_id page);

#endif
