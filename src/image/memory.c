#include "config.h"

#include "image/memory.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/region.h"
#include "base/util.h"

static struct memory_image *memory_of(struct image *image)
{
    return CONTAINER_OF(image, struct memory_image, base);
}

static int announce(struct memory_image *memory, enum io_kind kind, uint64_t offset,
                    uint64_t length)
{
    return memory->before != NULL ? memory->before(memory, kind, offset, length) : 0;
}

static size_t total_length(const struct iovec *vector, uint32_t count)
{
    size_t length = 0;

    for (uint32_t i = 0; i < count; i++) {
        length += vector[i].iov_len;
    }
    return length;
}

static ssize_t transfer(struct image *image, enum io_kind kind, const struct iovec *vector,
                        uint32_t count, uint64_t offset)
{
    struct memory_image *const memory = memory_of(image);
    const size_t limit = memory->transfer_limit != 0 ? memory->transfer_limit : SIZE_MAX;
    const size_t length = (size_t)min_u64(total_length(vector, count), limit);
    const int error = announce(memory, kind, offset, length);

    if (error != 0) {
        return error;
    }
    for (size_t done = 0; done < length; done += vector++->iov_len) {
        uint8_t *const stored = memory->data + offset + done;
        const size_t piece = (size_t)min_u64(vector->iov_len, length - done);

        if (kind == IO_READ) {
            memcpy(vector->iov_base, stored, piece);
        } else {
            memcpy(stored, vector->iov_base, piece);
        }
    }
    return (ssize_t)length;
}

static int zero(struct image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    struct memory_image *const memory = memory_of(image);
    const int error = announce(memory, kind, offset, length);

    if (error == 0) {
        memset(memory->data + offset, 0, (size_t)length);
    }
    return error;
}

static int sync_memory(struct image *image)
{
    return announce(memory_of(image), IO_SYNC, 0, 0);
}

static int grow(struct image *image, uint64_t bytes)
{
    return bytes <= memory_of(image)->capacity ? 0 : -ENOSPC;
}

static int prepare_growth(struct image *image, uint64_t least, uint64_t *bytes,
                          struct failure *failure)
{
    (void)failure;
    *bytes = min_u64(max_u64(least, image->bytes), memory_of(image)->capacity);
    return 0;
}

static void close_memory(struct image *image, bool undo)
{
    struct memory_image *const memory = memory_of(image);

    (void)undo;
    region_destroy(memory->data, memory->capacity, 1);
    free(memory);
}

struct memory_image *memory_image_create(uint64_t bytes, uint64_t capacity)
{
    static const struct image_ops ops = {
        .transfer = transfer,
        .zero = zero,
        .sync = sync_memory,
        .grow = grow,
        .prepare_growth = prepare_growth,
        .close = close_memory,
    };
    struct memory_image *const memory = calloc(1, sizeof *memory);

    if (memory == NULL || (memory->data = region_create(capacity, 1)) == NULL) {
        free(memory);
        return NULL;
    }
    memory->capacity = capacity;
    image_init(&memory->base, &ops, bytes);
    return memory;
}
