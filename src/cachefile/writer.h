/*
 * Appending to the log: one commit at a time, of whatever has arrived since the last one. Writes
 * and zeroings go in their order of arrival, background ones too, because a sync may be waiting for
 * any.
 */
#ifndef CACHEFILE_WRITER_H
#define CACHEFILE_WRITER_H

#include "cachefile/state.h"

int writer_start(struct cachefile *file);

/* Writes what there is room for, and cancels the rest. It also undoes a start that failed. */
void writer_stop(struct cachefile *file);

/* After that, for requests that have arrived since. False if there were none. */
bool writer_cancel(struct cachefile *file);
void writer_destroy(struct cachefile *file);

/* file->lock is held for the rest. Queues a write or a zeroing; writer_kick must follow. */
void writer_add(struct cachefile *file, struct io_request *request);

/*
 * Gets the queue going. A caller that is about to wait for it may make the commit itself, which
 * spares two hand-overs between threads. The lock is then released meanwhile.
 */
void writer_kick(struct cachefile *file, bool may_commit);

/* A sync has ended. The next record says so. */
void writer_note_sync(struct cachefile *file);

/* True if changes have to wait for the drain. */
bool writer_is_full(const struct cachefile *file);

uint64_t writer_commits(const struct cachefile *file);

#endif
