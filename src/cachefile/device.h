/* Blocking I/O on the cache file. Buffers are whole, aligned blocks. */
#ifndef CACHEFILE_DEVICE_H
#define CACHEFILE_DEVICE_H

#include "cachefile/format.h"
#include "image/image.h"

#define DEVICE_MAX_ZEROS 256

struct device {
    struct image *image;
    _Atomic uint64_t written_bytes;
    _Atomic uint64_t errors;
    /* The user serialises the calls for superblocks, which guards these. */
    uint64_t sequence;
    unsigned expendable; /* the copy that may be torn, because the other is known to be sound */
};

/* Blocks past the device's end read as zeros. */
int device_read(struct device *device, uint64_t block, uint32_t count, uint8_t *data);

/* These return once the blocks are stable. The vector is used up. */
int device_write(struct device *device, uint64_t block, struct iovec *vector, uint32_t count);
int device_write_zeros(struct device *device, uint64_t block, uint32_t count);
int device_write_summary(struct device *device, const struct layout *layout, uint64_t start,
                         uint64_t previous, const struct entry *entries);

/* The newer sound copy. Fails as cachefile_open does. */
int device_load_superblock(struct device *device, struct superblock *superblock);

/* Gives it the next sequence number, and writes one copy after the other. */
int device_store_superblock(struct device *device, struct superblock *superblock);

#endif
