#include "config.h"

#include "image/image.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/hash_table.h"
#include "base/util.h"

/* Pages in one write of zeros, where the image cannot zero a range by itself. */
#define ZERO_WRITE_PAGES 256

void image_init(struct image *image, const struct image_ops *ops, uint64_t bytes)
{
    image->ops = ops;
    image->bytes = bytes;
    image->descriptor = -1;
    pthread_mutex_init(&image->growth_lock, NULL);
    pthread_mutex_init(&image->free_lock, NULL);
}

static void release(struct image *image, bool undo)
{
    if (image != NULL) {
        hash_table_destroy(image->free_set);
        free(image->free_stack);
        pthread_mutex_destroy(&image->growth_lock);
        pthread_mutex_destroy(&image->free_lock);
        image->ops->close(image, undo);
    }
}

void image_close(struct image *image)
{
    release(image, false);
}

void image_abandon(struct image *image)
{
    release(image, true);
}

int image_settle(struct image *image, uint64_t since)
{
    return image->ops->settle != NULL ? image->ops->settle(image, since) : 0;
}

void image_announce_close(struct image *image)
{
    if (image->ops->announce_close != NULL) {
        image->ops->announce_close(image);
    }
}

const char *image_connection_name(const struct image *image)
{
    static const char *const names[] = {"local", "connected", "stalled", "reconnecting"};

    return names[atomic_load(&image->connection)];
}

int image_count(struct image *image, enum io_kind kind, uint64_t pages, int result)
{
    if (result == 0) {
        atomic_fetch_add_explicit(&image->counts.requests[kind], 1, memory_order_relaxed);
        atomic_fetch_add_explicit(&image->counts.pages[kind], pages, memory_order_relaxed);
    } else {
        atomic_fetch_add_explicit(&image->counts.errors, 1, memory_order_relaxed);
    }
    return result;
}

static int transfer_fully(struct image *image, enum io_kind kind, struct iovec *vector,
                          uint32_t count, uint64_t offset)
{
    while (count > 0) {
        const ssize_t result = image->ops->transfer(image, kind, vector, count, offset);

        if (result == -EINTR) {
            continue;
        }
        if (result <= 0) {
            /* 0 means that somebody has cut the image short behind our back. */
            return result < 0 ? (int)result : -EIO;
        }
        size_t done = (size_t)result;
        offset += done;
        for (; count > 0 && done >= vector->iov_len; vector++, count--) {
            done -= vector->iov_len;
        }
        if (count > 0) {
            vector->iov_base = (uint8_t *)vector->iov_base + done;
            vector->iov_len -= done;
        }
    }
    return 0;
}

static int transfer_pages(struct image *image, enum io_kind kind, page_id first, uint64_t pages,
                          struct iovec *vector, uint32_t count)
{
    const uint64_t bytes = image->bytes;
    const page_id last = first + pages - 1;

    if (last >= pages_covering(bytes)) {
        return -ERANGE;
    }
    if (last < bytes / PAGE_BYTES) {
        return transfer_fully(image, kind, vector, count, first * PAGE_BYTES);
    }

    /* The partial page goes by itself, so that the others stay aligned for direct I/O. */
    struct iovec *const end = &vector[count - 1];
    end->iov_len -= PAGE_BYTES;
    uint8_t *const data = (uint8_t *)end->iov_base + end->iov_len;
    struct iovec tail = {data, (size_t)(bytes % PAGE_BYTES)};

    if (kind == IO_READ) {
        memset(data + tail.iov_len, 0, PAGE_BYTES - tail.iov_len);
    }
    const int error =
        transfer_fully(image, kind, vector, count - (end->iov_len == 0), first * PAGE_BYTES);
    return error != 0 ? error : transfer_fully(image, kind, &tail, 1, last * PAGE_BYTES);
}

int image_transfer(struct image *image, enum io_kind kind, page_id first, struct iovec *vector,
                   uint32_t count)
{
    uint64_t pages = 0;

    for (uint32_t i = 0; i < count; i++) {
        pages += vector[i].iov_len / PAGE_BYTES;
    }
    return image_count(image, kind, pages,
                       transfer_pages(image, kind, first, pages, vector, count));
}

static int write_zeros(struct image *image, page_id first, uint64_t pages)
{
    static _Alignas(BC_PAGE_SIZE) uint8_t zeros[BC_PAGE_SIZE];
    struct iovec vector[ZERO_WRITE_PAGES];
    int error = 0;

    for (uint64_t done = 0; done < pages && error == 0; done += ZERO_WRITE_PAGES) {
        const uint32_t count = min_u32(pages - done, ZERO_WRITE_PAGES);

        for (uint32_t i = 0; i < count; i++) {
            vector[i] = (struct iovec){zeros, sizeof zeros};
        }
        error = transfer_pages(image, IO_WRITE, first + done, count, vector, count);
    }
    return error;
}

int image_zero(struct image *image, enum io_kind kind, page_id first, uint64_t pages)
{
    const uint64_t offset = first * PAGE_BYTES;
    const uint64_t length = min_u64(pages * PAGE_BYTES, image->bytes - offset);
    int error = -EOPNOTSUPP;

    if (image->ops->zero != NULL) {
        error = image->ops->zero(image, kind, offset, length);
    }
    if (error == -EOPNOTSUPP) {
        error = write_zeros(image, first, pages);
    }
    return image_count(image, kind, pages, error);
}

int image_sync(struct image *image)
{
    return image_count(image, IO_SYNC, 0, image->ops->sync(image));
}

int image_seek(struct image *image, enum io_kind kind, uint64_t *offset)
{
    uint64_t found = *offset;
    const int error = image->ops->seek != NULL ? image->ops->seek(image, kind, &found) : -ENOSYS;

    return image_end_seek(image, kind, error, found, offset);
}

int image_end_seek(const struct image *image, enum io_kind kind, int error, uint64_t found,
                   uint64_t *offset)
{
    if (error == -ENXIO && kind == IO_SEEK_DATA) {
        return error;
    }
    if (error == 0) {
        *offset = min_u64(found, image->bytes);
    } else if (kind == IO_SEEK_HOLE) {
        *offset = image->bytes;
    }
    return 0;
}
