/* The file or block device that a cache file lives on: finding, locking and sizing it. */
#ifndef ATTACH_DEVICE_H
#define ATTACH_DEVICE_H

#include "attach/wait_report.h"
#include "image/image.h"

struct device {
    const char *name;    /* as the user gave it */
    char path[PATH_MAX]; /* absolute */
    bool in_memory;      /* on a filesystem that a reboot empties */
    struct image *image; /* NULL while it is missing */
};

/* Opens and locks it. One that is missing is no failure. device_close must follow in any case. */
int device_open(struct device *device, const char *name, const struct logger *logger,
                struct failure *failure);

/* Creates a missing one, empty. */
int device_create(struct device *device, const struct logger *logger, struct failure *failure);

/* Returns 0 if it holds nothing that using it would destroy, and otherwise -EEXIST or an error. */
int device_check_blank(struct device *device, struct wait_report *report, struct failure *failure);

/* Gives it at least this many bytes, all of them allocated. After a failure it has its old size. */
int device_reserve(struct device *device, uint64_t bytes, struct wait_report *report,
                   struct failure *failure);

/* Gives back whatever a regular file has beyond this size. */
void device_trim(struct device *device, uint64_t bytes);

/* True if it is a file without a name, whose contents end with this process. */
bool device_is_deleted(const struct device *device);

/* With undo, removes a file that was created. */
void device_close(struct device *device, bool undo);

#endif
