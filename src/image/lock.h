/* Keeps an image to one writer or any number of readers, among blkcache and QEMU processes. */
#ifndef IMAGE_LOCK_H
#define IMAGE_LOCK_H

#include <stdbool.h>
#include <stdint.h>

#include "base/log.h"

/*
 * Locks the file until the descriptor is closed. Waits for a holder that has announced its release,
 * however long it takes, and otherwise returns -EBUSY.
 */
int image_lock(int descriptor, const char *path, bool read_only, const struct logger *logger,
               struct failure *failure);

/* The same among blkcache processes alone, for a QEMU of ours that keeps the others out. */
int image_lock_beside_qemu(int descriptor, const char *path, bool read_only,
                           const struct logger *logger, struct failure *failure);

/* The same for an image that has no file, by a number that stands for it on this machine. */
int image_lock_key(uint64_t key, const char *name, bool read_only, const struct logger *logger,
                   int *descriptor, struct failure *failure);

/* True if the file is locked as an image, other than through this descriptor. */
bool image_lock_is_held(int descriptor);

/* Even if other processes share the descriptor. */
void image_lock_release(int descriptor);

void image_lock_announce_release(int descriptor);
void image_lock_announce_key_release(int descriptor, uint64_t key);

/*
 * Refuses a block device that is mounted or otherwise claimed, which file locks do not show. A
 * writer gets a descriptor that holds the claim.
 */
int image_lock_device(const char *path, bool read_only, int *claim, struct failure *failure);

#endif
