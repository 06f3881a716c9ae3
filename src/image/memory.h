/* An image in memory, with injectable delay and faults. */
#ifndef IMAGE_MEMORY_H
#define IMAGE_MEMORY_H

#include "image/image.h"

/* Set its fields while no I/O runs. */
struct memory_image {
    struct image base;
    uint8_t *data;
    uint64_t capacity;     /* how far it can grow */
    size_t transfer_limit; /* cuts transfers short; 0 for no limit */
    /*
     * If set, called before each operation on the thread that does it. It may sleep, and an error
     * that it returns is the operation's result.
     */
    int (*before)(struct memory_image *image, enum io_kind kind, uint64_t offset, uint64_t length);
    void *context;
};

/* NULL if memory is short. */
struct memory_image *memory_image_create(uint64_t bytes, uint64_t capacity);

#endif
