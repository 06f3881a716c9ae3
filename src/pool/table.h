/*
 * The frames and the page table. Hits take no lock, so neither ever moves: a pool that grows uses
 * more of their reserved addresses, and one that shrinks moves its pages into the first frames.
 */
#ifndef POOL_TABLE_H
#define POOL_TABLE_H

#include "pool/internal.h"

#define TABLE_LOOKAHEAD 6 /* pages of a run; enough to cover a read from main memory */

int table_create(struct bc_pool *pool);
void table_destroy(struct bc_pool *pool);
void table_check(const struct bc_pool *pool, uint32_t borrowed);

/* The page's frame, or NULL. Without the lock it is only a hint. */
struct frame *table_find(const struct bc_pool *pool, page_id page);
/* Always a hint, and faster. It needs no lock. */
struct frame *table_lookup(const struct bc_pool *pool, page_id page);

/* The frames of a range's pages, in no order. They are found by page or by frame, if that is less.
 */
struct table_walk {
    page_id first;
    uint64_t count;
    bool by_page;
    uint64_t next;
    uint64_t end;
};

struct table_walk table_begin_walk(const struct bc_pool *pool, page_id first, uint64_t count);
/* NULL after the last. */
struct frame *table_next_frame(const struct bc_pool *pool, struct table_walk *walk);

/* The frames from this one on have never been touched. */
uint32_t table_frames_used(const struct bc_pool *pool);
uint32_t table_free_count(const struct bc_pool *pool);
/* How many pages have been given a frame. */
uint64_t table_turnover(const struct bc_pool *pool);

/* A free frame that is on no list, or NULL. */
struct frame *table_take_free(struct bc_pool *pool);
void table_put_free(struct bc_pool *pool, struct frame *frame);

/* Enters such a frame in the page table, or gives it back. */
int table_insert(struct bc_pool *pool, struct frame *frame, page_id page);
void table_remove(struct bc_pool *pool, const struct frame *frame);

/* The steps to another size, in order. The first and the last need no lock. */
int table_extend(struct bc_pool *pool, uint32_t frames);
/* Only to shrink. ranks lists all pages, which are fenced and unused, and gets their new frames. */
void table_compact(struct bc_pool *pool, struct ranked *ranks, uint32_t count, uint32_t frames);
void table_resize(struct bc_pool *pool, uint32_t frames);
void table_release_memory(struct bc_pool *pool, uint32_t frames, uint32_t old_frames);

#endif
