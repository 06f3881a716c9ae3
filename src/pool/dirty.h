/* The lists of unwritten frames. Others may read them, and only these functions change them. */
#ifndef POOL_DIRTY_H
#define POOL_DIRTY_H

#include "pool/internal.h"

/* An unwritten frame is on the first of these that fits. */
enum dirty_list {
    DIRTY_IN_FLIGHT,
    DIRTY_FENCED,
    DIRTY_FAILED,
    DIRTY_CONDEMNED,
    DIRTY_WAITING, /* oldest first */
    DIRTY_LISTS
};

int dirty_create(struct bc_pool *pool);
void dirty_destroy(struct bc_pool *pool);
void dirty_check(const struct bc_pool *pool, uint32_t frames_used);

const struct list *dirty_list(const struct bc_pool *pool, enum dirty_list which);
/* Moves the list's first frame to its end. */
void dirty_rotate(struct bc_pool *pool, enum dirty_list which);

/* Of all unwritten frames, and of those with a flag, whichever list they are on. */
uint32_t dirty_count(const struct bc_pool *pool);
uint32_t dirty_condemned_count(const struct bc_pool *pool);
uint32_t dirty_failed_count(const struct bc_pool *pool);

/* These two go around any change of a frame's state, fence, error or condemned. */
void dirty_unlist(struct bc_pool *pool, struct frame *frame);
void dirty_enlist(struct bc_pool *pool, struct frame *frame);

/* Each makes such a change. */
void dirty_set_state(struct bc_pool *pool, struct frame *frame, enum frame_state state);
void dirty_set_condemned(struct bc_pool *pool, struct frame *frame, bool condemned);
void dirty_set_fenced(struct bc_pool *pool, struct frame *frame, bool fenced);

#endif
