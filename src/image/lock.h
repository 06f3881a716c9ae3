/* Keeps an image to one writer or any number of readers, among blkcache and QEMU processes. */
#ifndef IMAGE_LOCK_H
#define IMAGE_LOCK_H

#include <stdbool.h>

#include "base/log.h"

/*
 * Locks the file until the descriptor is closed. Waits for a holder that has announced its release,
 * however long it takes, and otherwise returns -EBUSY.
 */
int image_lock(int descriptor, const char *path, bool read_only, const struct logger *logger,
               struct failure *failure);

/* True if the file is locked as an image, other than through this descriptor. */
bool image_lock_is_held(int descriptor);

void image_lock_announce_release(int descriptor);

/*
 * Refuses a block device that is mounted or otherwise claimed, which file locks do not show. A
 * writer gets a descriptor that holds the claim.
 */
int image_lock_device(const char *path, bool read_only, int *claim, struct failure *failure);

#endif
