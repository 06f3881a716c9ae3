/* Loads: reads that go straight into their frames. */
#ifndef POOL_LOAD_H
#define POOL_LOAD_H

#include "pool/internal.h"

int load_create(struct bc_pool *pool);
void load_destroy(struct bc_pool *pool);
void load_check(const struct bc_pool *pool);

enum load_kind {
    LOAD_ON_DEMAND,
    LOAD_FOR_STREAM, /* on demand too, but it takes its turn with the read-ahead */
    LOAD_FOR_PATCH,
    LOAD_TO_WARM,
    LOAD_AHEAD
};

enum load_room {
    LOAD_MAY_START,
    LOAD_MUST_QUEUE, /* until other loads have ended */
    LOAD_IS_BLOCKED  /* by a barrier or the store; it would only cost a cached page its frame */
};

enum load_room load_room(const struct bc_pool *pool, page_id page, enum load_kind kind);

/* True if there has been a miss since the last call. */
bool load_saw_misses(struct bc_pool *pool);

/* Makes a free frame a loading one, if load_room has allowed it. */
void load_add(struct bc_pool *pool, struct frame *frame, enum load_kind kind, struct list *batch);

/* Does that to a clean frame that is fenced and unused. It keeps its wires, unless the load fails.
 */
void load_again(struct bc_pool *pool, struct frame *frame, struct list *batch);

/* Makes a loading or free frame valid, with its page's patch on top, or lets it fail. */
void load_end(struct bc_pool *pool, struct frame *frame, bool succeeded);

/* True if the last load to end has failed. */
bool load_is_failing(const struct bc_pool *pool);

/* May wait, for pinned frames that are loading. After an error they are no longer pinned. */
int load_await(struct bc_pool *pool, struct frame *const *frames, uint32_t count,
               struct deadline *deadline);

#endif
