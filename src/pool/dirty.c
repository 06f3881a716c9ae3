#include "config.h"

#include "pool/dirty.h"

#include <errno.h>

struct dirty_lists {
    struct list lists[DIRTY_LISTS];
    uint32_t count;
    uint32_t condemned_count;
    uint32_t failed_count;
};

int dirty_create(struct bc_pool *pool)
{
    return (pool->dirty = calloc_lines(sizeof *pool->dirty)) != NULL ? 0 : -ENOMEM;
}

void dirty_destroy(struct bc_pool *pool)
{
    free(pool->dirty);
}

static enum dirty_list list_for(const struct frame *frame)
{
    return frame_is_in_flight(frame) ? DIRTY_IN_FLIGHT
           : frame_is_fenced(frame)  ? DIRTY_FENCED
           : frame->error != 0       ? DIRTY_FAILED
           : frame->condemned        ? DIRTY_CONDEMNED
                                     : DIRTY_WAITING;
}

const struct list *dirty_list(const struct bc_pool *pool, enum dirty_list which)
{
    return &pool->dirty->lists[which];
}

void dirty_rotate(struct bc_pool *pool, enum dirty_list which)
{
    list_append(&pool->dirty->lists[which], list_pop(&pool->dirty->lists[which]));
}

uint32_t dirty_count(const struct bc_pool *pool)
{
    return pool->dirty->count;
}

uint32_t dirty_condemned_count(const struct bc_pool *pool)
{
    return pool->dirty->condemned_count;
}

uint32_t dirty_failed_count(const struct bc_pool *pool)
{
    return pool->dirty->failed_count;
}

void dirty_unlist(struct bc_pool *pool, struct frame *frame)
{
    struct dirty_lists *const dirty = pool->dirty;

    if (frame_is_unwritten(frame)) {
        list_remove(&dirty->lists[list_for(frame)], &frame->link);
        dirty->count--;
        dirty->condemned_count -= frame->condemned;
        dirty->failed_count -= frame->error != 0;
    }
}

void dirty_enlist(struct bc_pool *pool, struct frame *frame)
{
    struct dirty_lists *const dirty = pool->dirty;

    if (!frame_is_unwritten(frame)) {
        return;
    }
    struct list *const list = &dirty->lists[list_for(frame)];
    /* The first frame decides when a list expires. Failed pages take turns instead. */
    const bool oldest = list_for(frame) != DIRTY_FAILED && list->first != NULL &&
                        frame->since < frame_of(list->first)->since;

    list_insert(list, oldest ? NULL : list->last, &frame->link);
    dirty->count++;
    dirty->condemned_count += frame->condemned;
    dirty->failed_count += frame->error != 0;
}

void dirty_set_state(struct bc_pool *pool, struct frame *frame, enum frame_state state)
{
    dirty_unlist(pool, frame);
    frame_set_state(frame, state);
    dirty_enlist(pool, frame);
}

void dirty_set_condemned(struct bc_pool *pool, struct frame *frame, bool condemned)
{
    if (frame->condemned != condemned) {
        dirty_unlist(pool, frame);
        frame->condemned = condemned;
        dirty_enlist(pool, frame);
        if (!condemned) {
            pthread_cond_broadcast(&pool->progressed);
        }
    }
}

void dirty_set_fenced(struct bc_pool *pool, struct frame *frame, bool fenced)
{
    dirty_unlist(pool, frame);
    if (fenced) {
        atomic_fetch_or(&frame->word, WORD_FENCED);
    } else {
        atomic_fetch_and(&frame->word, ~WORD_FENCED);
    }
    dirty_enlist(pool, frame);
}

void dirty_check(const struct bc_pool *pool, uint32_t frames_used)
{
    struct dirty_lists found = {0};
    uint32_t listed = 0;

    for (const struct frame *frame = pool->frames; frame < pool->frames + frames_used; frame++) {
        found.count += frame_is_unwritten(frame);
        found.condemned_count += frame->condemned;
        found.failed_count += frame->error != 0;
    }
    for (enum dirty_list which = 0; which < DIRTY_LISTS; which++) {
        for (const struct link *link = dirty_list(pool, which)->first; link; link = link->next) {
            INVARIANT(frame_is_unwritten(frame_of(link)) && list_for(frame_of(link)) == which);
            INVARIANT(frame_of(link)->since <= pool->last_stamp);
            listed++;
        }
    }
    INVARIANT(listed == found.count && found.count == pool->dirty->count);
    INVARIANT(found.condemned_count == pool->dirty->condemned_count);
    INVARIANT(found.failed_count == pool->dirty->failed_count);
}
