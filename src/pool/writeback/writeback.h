/* Write-back, as the rest of the pool sees it: dirtying, cleaning, syncing and barriers. */
#ifndef POOL_WRITEBACK_WRITEBACK_H
#define POOL_WRITEBACK_WRITEBACK_H

#include "pool/internal.h"

/* create starts the cleaner. stop ends it, before the store and then this part are destroyed. */
int writeback_create(struct bc_pool *pool);
void writeback_stop(struct bc_pool *pool);
void writeback_destroy(struct bc_pool *pool);
void writeback_check(const struct bc_pool *pool);

void writeback_mark_dirty(struct bc_pool *pool, struct frame *frame);

/* Wakes the cleaner if it has something to do; writeback_wake does so in any case. */
void writeback_notify(struct bc_pool *pool);
void writeback_wake(struct bc_pool *pool);

/* Claims the dirty victims. */
void writeback_add_condemned(struct bc_pool *pool, bool background, struct list *batch);

/* May wait. pool_write_out for dirty pages, with the lock held. */
int writeback_range(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline);
/* pool_sync for dirty pages. The lock is not held. */
int writeback_sync(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline);
/* May wait. Asks the store, which knows nothing of unwritten pages. */
int writeback_seek(struct bc_pool *pool, enum io_kind kind, uint64_t *offset,
                   struct deadline *deadline);
/* Frees the frames that were borrowed to stage writes, and have none. */
void writeback_return_frames(struct bc_pool *pool);
uint32_t writeback_borrowed_frames(const struct bc_pool *pool);

/* May wait. Writes one failed page again, and returns its error if that fails too. */
int writeback_retry_one(struct bc_pool *pool, struct deadline *deadline);
/* May wait. Returns once a page may be made dirty, or with the error that keeps all so. */
int writeback_throttle(struct bc_pool *pool, struct deadline *deadline);

/* A barrier keeps everybody away from a range: its frames are fenced, and its misses wait. */
typedef void frame_visitor(struct bc_pool *pool, struct frame *frame);

/* May wait. Returns with the range's frames fenced and unused, or with an error and no barrier. */
int barrier_raise(struct bc_pool *pool, page_id first, uint64_t count, struct deadline *deadline);
/* Each frame of the range goes to release, which frees it or calls barrier_unfence. */
void barrier_lower(struct bc_pool *pool, frame_visitor *release);
void barrier_unfence(struct bc_pool *pool, struct frame *frame);
bool barrier_covers(const struct bc_pool *pool, page_id page);

#endif
