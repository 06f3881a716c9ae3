/*
 * Drops the kernel's copies of bytes that we changed behind its back. The kernel may first need
 * the reply to the very request that changed them, so this is done by a thread of its own.
 */
#ifndef FUSE_INVALIDATOR_H
#define FUSE_INVALIDATOR_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#define INVALIDATOR_QUEUE 256
#define INVALIDATOR_MAP_WORDS 16384

struct fuse_session;

struct byte_range {
    uint64_t start;
    uint64_t end;
};

struct invalidator {
    struct fuse_session *session;
    uint64_t inode;
    pthread_t thread;
    _Atomic bool needed; /* the kernel may have pages of the file */
    /* Which ones: a bit for each page, modulo the map's size. Never cleared. */
    _Atomic uint64_t map[INVALIDATOR_MAP_WORDS];
    _Atomic uint32_t waiting_writes;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    bool running;
    struct byte_range queue[INVALIDATOR_QUEUE]; /* a ring, from done to asked */
    uint64_t asked;
    uint64_t done;
};

void invalidator_init(struct invalidator *invalidator);
void invalidator_destroy(struct invalidator *invalidator);

int invalidator_start(struct invalidator *invalidator, struct fuse_session *session,
                      uint64_t inode);

/* Harmless if it is not running. */
void invalidator_stop(struct invalidator *invalidator);

/* To be called before bytes are read for the kernel's cache, or written from it. */
void invalidator_note_cached(struct invalidator *invalidator, uint64_t start, uint64_t end);

/* To be called after bytes have changed. */
bool invalidator_may_be_cached(const struct invalidator *invalidator, uint64_t start, uint64_t end);

/* Waits until the kernel has written back and dropped its pages of bytes [start, end), unless the
 * kernel seems to be waiting for us.
 */
void invalidator_drop(struct invalidator *invalidator, uint64_t start, uint64_t end);

/* The same for all of a file but the pages of [start, end), which a write may be keeping locked. */
void invalidator_drop_outside(struct invalidator *invalidator, uint64_t start, uint64_t end,
                              uint64_t file_bytes);

/* The same for just those pages. */
void invalidator_drop_locked(struct invalidator *invalidator, uint64_t start, uint64_t end);

/*
 * The same for a direct write. It locks no pages, so it can wait for a slow read that does; the
 * image's timeout says how slow.
 */
void invalidator_drop_written(struct invalidator *invalidator, uint64_t start, uint64_t end,
                              uint64_t image_timeout);

/* Waits for the drops that the calls above have left unfinished. -EIO if they do not end. */
int invalidator_settle(struct invalidator *invalidator, uint64_t image_timeout);

#endif
