/*
 * Writes of part of a page that is not cached. They go into a patch and return, and the rest of the
 * page is loaded behind the caller's back: at once, or by a thread when the patch is due.
 */
#ifndef POOL_PARTIAL_H
#define POOL_PARTIAL_H

#include "pool/internal.h"

/* destroy comes before the store's. */
int partial_create(struct bc_pool *pool);
void partial_destroy(struct bc_pool *pool);

/*
 * May wait. Turns the patches that a range has now into dirty pages. Each gets one attempt of its
 * own; it carries on past errors, and returns the first.
 */
int partial_complete(struct bc_pool *pool, page_id first, uint64_t count,
                     struct deadline *deadline);

#endif
