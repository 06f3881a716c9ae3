/*
 * Syncing the loop devices on the mounted file, and all that is stacked on them: partitions, mapped
 * devices, filesystems, and loop devices on those.
 *
 * A helper process does it. A process that waits for the mount cannot be killed, and the wait ends
 * only when /dev/fuse is closed, so a daemon that was killed in its own sync would hang for ever.
 */
#ifndef DAEMON_LOOP_DEVICES_H
#define DAEMON_LOOP_DEVICES_H

#include "image/image.h"

/* The helper is this program again, under this name. */
#define LOOP_DEVICES_HELPER "blkcache-sync"

enum {
    LOOP_DEVICES_IDLE,  /* there are none, or nothing is mounted on them */
    LOOP_DEVICES_IN_USE /* something is, or may be */
};

/*
 * Takes the device number of the mount, which must be being served. Returns one of the above, or a
 * negative errno: -ETIMEDOUT once the image has completed no request for this long.
 */
int loop_devices_sync(dev_t mount, const struct image *image, uint64_t timeout);

/* The helper's main function. */
int loop_devices_help(const char *argument);

#endif
