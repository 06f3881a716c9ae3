#include "config.h"

#include "cachefile/device.h"

#include <errno.h>
#include <string.h>

static int count_error(struct device *device, int error)
{
    device->errors += error != 0;
    return error;
}

int device_read(struct device *device, uint64_t block, uint32_t count, uint8_t *data)
{
    const uint64_t blocks = device->image->bytes / PAGE_BYTES;
    const uint32_t present = min_u32(blocks - min_u64(block, blocks), count);
    struct iovec vector = {data, present * PAGE_BYTES};

    memset(data + vector.iov_len, 0, (count - present) * PAGE_BYTES);
    return present > 0
               ? count_error(device, image_transfer(device->image, IO_READ, block, &vector, 1))
               : 0;
}

int device_write(struct device *device, uint64_t block, struct iovec *vector, uint32_t count)
{
    struct image *const image = device->image;
    ssize_t written = 0;
    size_t bytes = 0;
    int error = 0;

    for (uint32_t i = 0; i < count; i++) {
        bytes += vector[i].iov_len;
    }
    if (image->descriptor >= 0) {
        /* One call, for which the kernel can use FUA in place of a flush. */
        written =
            pwritev2(image->descriptor, vector, (int)count, (off_t)(block * PAGE_BYTES), RWF_DSYNC);
    }
    if (written < 0 && errno != EINTR && errno != EOPNOTSUPP && errno != ENOSYS) {
        error = -errno;
    } else if (written != (ssize_t)bytes) {
        error = image_transfer(image, IO_WRITE, block, vector, count);
        error = error != 0 ? error : image_sync(image);
    }
    device->written_bytes += error == 0 ? bytes : 0;
    return count_error(device, error);
}

int device_write_zeros(struct device *device, uint64_t block, uint32_t count)
{
    static _Alignas(BC_PAGE_SIZE) uint8_t zeros[BC_PAGE_SIZE];
    struct iovec vector[DEVICE_MAX_ZEROS];

    for (uint32_t i = 0; i < count; i++) {
        vector[i] = (struct iovec){zeros, sizeof zeros};
    }
    return device_write(device, block, vector, count);
}

int device_write_summary(struct device *device, const struct layout *layout, uint64_t start,
                         uint64_t previous, const struct entry *entries)
{
    _Alignas(BC_PAGE_SIZE) uint8_t blocks[MAX_SUMMARY_BLOCKS * BC_PAGE_SIZE];
    struct iovec vector = {blocks, (layout->segment - layout->records) * PAGE_BYTES};

    summary_encode(layout, start, previous, entries, blocks);
    return device_write(device, layout_block(layout, start + layout->records), &vector, 1);
}

int device_load_superblock(struct device *device, struct superblock *superblock)
{
    _Alignas(BC_PAGE_SIZE) uint8_t blocks[SUPERBLOCKS * BC_PAGE_SIZE];
    struct superblock second;
    const int error = device_read(device, 0, SUPERBLOCKS, blocks);

    if (error != 0) {
        return error;
    }
    const int errors[] = {superblock_decode(blocks, superblock),
                          superblock_decode(blocks + PAGE_BYTES, &second)};
    if (errors[0] == -EPROTONOSUPPORT || errors[1] == -EPROTONOSUPPORT) {
        return -EPROTONOSUPPORT;
    }
    if (errors[0] != 0 && errors[1] != 0) {
        return errors[0] == errors[1] ? errors[0] : -EBADMSG;
    }
    const bool takes_second =
        errors[0] != 0 || (errors[1] == 0 && second.sequence >= superblock->sequence);
    if (takes_second) {
        *superblock = second;
    }
    device->expendable = takes_second ? 0 : 1;
    device->sequence = superblock->sequence;
    return 0;
}

int device_store_superblock(struct device *device, struct superblock *superblock)
{
    _Alignas(BC_PAGE_SIZE) uint8_t block[BC_PAGE_SIZE];

    superblock->sequence = ++device->sequence;
    superblock_encode(superblock, block);
    for (unsigned copies = 0; copies < SUPERBLOCKS; copies++) {
        struct iovec vector = {block, sizeof block};
        const int error = device_write(device, device->expendable, &vector, 1);

        if (error != 0) {
            return error;
        }
        device->expendable ^= 1;
    }
    return 0;
}
