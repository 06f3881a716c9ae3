/* A regular file or a block device as the image. */
#ifndef IMAGE_FILE_H
#define IMAGE_FILE_H

#include "base/log.h"
#include "image/image.h"

enum image_io {
    IMAGE_IO_AUTO,
    IMAGE_IO_DIRECT,
    IMAGE_IO_BUFFERED
};

/* Indexed by enum image_io; ends with NULL. */
extern const char *const image_io_names[];

struct file_image_config {
    enum image_io io;
    uint64_t least_bytes; /* grow a smaller regular file to this size */
    const char *role;     /* what messages call it, or NULL for "image" */
    bool read_only;
    bool create;      /* create the file if it is missing */
    bool exclusive;   /* and fail if it is not */
    bool admits_qemu; /* which is to serve it, and takes its own locks */
};

/* Opens and locks the image. After a failure nothing has been created or changed. */
int file_image_open(const char *path, const struct file_image_config *config,
                    const struct logger *logger, struct image **image, struct failure *failure);

/* The descriptor that holds its lock. It stays the image's. */
int file_image_lock_descriptor(struct image *image);

struct file_image_status {
    uint64_t allocated_bytes;
    uint64_t modified_at; /* nanoseconds since the epoch */
};

/* False unless the image is a regular file. It does not wait for a network filesystem's server. */
bool file_image_status(struct image *image, struct file_image_status *status);

#endif
