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

struct fuse_session;

struct invalidator {
    struct fuse_session *session;
    uint64_t inode;
    pthread_t thread;
    _Atomic bool needed; /* the kernel may have pages of the file: it is cached, or was mapped */

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    bool running;
    uint64_t start; /* covers all that was asked for and not yet begun */
    uint64_t end;
    uint64_t asked;
    uint64_t done;
};

void invalidator_init(struct invalidator *invalidator);
void invalidator_destroy(struct invalidator *invalidator);

int invalidator_start(struct invalidator *invalidator, struct fuse_session *session,
                      uint64_t inode);

/* Harmless if it is not running. */
void invalidator_stop(struct invalidator *invalidator);

/* Waits until the kernel has written back and dropped its pages of bytes [start, end), unless the
 * kernel seems to be waiting for us.
 */
void invalidator_drop(struct invalidator *invalidator, uint64_t start, uint64_t end);

#endif
