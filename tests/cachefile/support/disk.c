#include "config.h"

#include "cachefile/support/disk.h"

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/region.h"

/* Descriptors from here on are disks; no process of the tests has that many files. */
#define FIRST_DESCRIPTOR 1000000
#define MAX_DESCRIPTORS 16

static struct disk *_Atomic by_descriptor[MAX_DESCRIPTORS];

static struct disk *disk_of(struct image *image)
{
    return CONTAINER_OF(image, struct disk, image);
}

static size_t max_unsynced(const struct disk *disk)
{
    return 16 * disk->capacity / SECTOR_BYTES;
}

static void make_stable(struct disk *disk, const struct unsynced_sector *sector)
{
    memcpy(disk->stable + sector->offset, sector->data, SECTOR_BYTES);
}

/* Single losses among much that is kept are what a reader is most likely to overlook. */
static void keep_some(struct disk *disk, struct random *random)
{
    const uint64_t way = random_below(random, 6);
    const uint64_t chosen = random_below(random, disk->unsynced_count + 1);
    const uint64_t salt = random_next(random);

    for (size_t i = 0; i < disk->unsynced_count; i++) {
        const size_t block = i / (PAGE_BYTES / SECTOR_BYTES);
        const bool kept[] = {
            false,
            true,
            i != chosen,
            block != chosen / (PAGE_BYTES / SECTOR_BYTES),
            mix_u64(salt + i) % 2 == 0,
            mix_u64(salt + block) % 2 == 0,
        };

        if (kept[way]) {
            make_stable(disk, &disk->unsynced[i]);
        }
    }
    disk->unsynced_count = 0;
}

void disk_cut_power(struct disk *disk, struct random *random)
{
    keep_some(disk, random);
    memcpy(disk->readable, disk->stable, disk->capacity);
}

/* Without data, zeros. A write that fails leaves some of its sectors. */
static void write_sectors(struct disk *disk, uint64_t offset, const uint8_t *data, size_t length,
                          bool fails)
{
    const uint64_t share = fails ? random_below(&disk->random, 3) : 2;

    for (size_t done = 0; done < length; done += SECTOR_BYTES) {
        static const uint8_t zeros[SECTOR_BYTES];
        struct unsynced_sector *const sector = &disk->unsynced[disk->unsynced_count];

        if (random_below(&disk->random, 2) < share) {
            REQUIRE(++disk->unsynced_count <= max_unsynced(disk), "the disk is never synced");
            sector->offset = offset + done;
            memcpy(sector->data, data != NULL ? data + done : zeros, SECTOR_BYTES);
            memcpy(disk->readable + sector->offset, sector->data, SECTOR_BYTES);
        }
    }
}

/* Makes the sectors from this one on stable. Older versions of them can no longer land. */
static void sync_from(struct disk *disk, size_t first)
{
    for (size_t i = first; i < disk->unsynced_count; i++) {
        make_stable(disk, &disk->unsynced[i]);
        for (size_t older = 0; older < first; older++) {
            if (disk->unsynced[older].offset == disk->unsynced[i].offset) {
                disk->unsynced[older] = disk->unsynced[i];
            }
        }
    }
    disk->unsynced_count = first;
}

static int begin(struct disk *disk, enum io_kind kind, uint64_t offset)
{
    const int error = disk->observer->before(disk->observer, disk, kind, offset);

    pthread_mutex_lock(&disk->observer->lock);
    return error;
}

static ssize_t transfer_and_sync(struct disk *disk, enum io_kind kind, const struct iovec *vector,
                                 uint32_t count, uint64_t offset, bool syncs)
{
    const int error = begin(disk, kind, offset);
    const size_t first = disk->unsynced_count;
    size_t done = 0;

    for (uint32_t i = 0; i < count; done += vector[i++].iov_len) {
        REQUIRE(offset + done + vector[i].iov_len <= disk->image.bytes, "I/O past the disk's end");
        if (kind == IO_WRITE) {
            REQUIRE(!disk->image.read_only, "a write to a read-only disk");
            write_sectors(disk, offset + done, vector[i].iov_base, vector[i].iov_len, error != 0);
        } else if (error == 0) {
            memcpy(vector[i].iov_base, disk->readable + offset + done, vector[i].iov_len);
        }
    }
    disk->observer->during(disk->observer);
    if (syncs && error == 0) {
        sync_from(disk, first);
    }
    pthread_mutex_unlock(&disk->observer->lock);
    return error != 0 ? error : (ssize_t)done;
}

static ssize_t transfer(struct image *image, enum io_kind kind, const struct iovec *vector,
                        uint32_t count, uint64_t offset)
{
    return transfer_and_sync(disk_of(image), kind, vector, count, offset, false);
}

/* Takes the place of the C library's. */
/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name) */
ssize_t pwritev2(int descriptor, const struct iovec *vector, int count, off_t offset, int flags)
{
    if (descriptor < FIRST_DESCRIPTOR) {
        return syscall(SYS_pwritev2, descriptor, vector, count, (long)offset,
                       (long)((uint64_t)offset >> 32), flags);
    }
    const ssize_t result = transfer_and_sync(by_descriptor[descriptor - FIRST_DESCRIPTOR], IO_WRITE,
                                             vector, count, offset, (flags & RWF_DSYNC) != 0);
    errno = result < 0 ? (int)-result : 0;
    return result < 0 ? -1 : result;
}

static int zero(struct image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    struct disk *const disk = disk_of(image);
    const int error = begin(disk, kind, offset);

    write_sectors(disk, offset, NULL, length, error != 0);
    disk->observer->during(disk->observer);
    pthread_mutex_unlock(&disk->observer->lock);
    return error;
}

/* What a failed sync has lost, the next one does not bring back. */
static int sync_disk(struct image *image)
{
    struct disk *const disk = disk_of(image);
    const int error = begin(disk, IO_SYNC, 0);

    disk->observer->during(disk->observer);
    if (error == 0) {
        sync_from(disk, 0);
    } else {
        (disk->buffered ? keep_some : disk_cut_power)(disk, &disk->random);
    }
    pthread_mutex_unlock(&disk->observer->lock);
    return error;
}

/* Each sector that begins with a word of zeros is a hole. */
static int seek(struct image *image, enum io_kind kind, uint64_t *offset)
{
    struct disk *const disk = disk_of(image);
    const int error = begin(disk, kind, *offset);

    while (*offset < image->bytes && (memcmp(disk->readable + *offset, &(uint64_t){0},
                                             sizeof(uint64_t)) == 0) == (kind == IO_SEEK_DATA)) {
        *offset += SECTOR_BYTES;
    }
    pthread_mutex_unlock(&disk->observer->lock);
    return error == 0 && kind == IO_SEEK_DATA && *offset >= image->bytes ? -ENXIO : error;
}

static int grow(struct image *image, uint64_t bytes)
{
    return bytes <= disk_of(image)->capacity ? 0 : -ENOSPC;
}

static void close_disk(struct image *image, bool undo)
{
    struct disk *const disk = disk_of(image);

    (void)undo;
    if (image->descriptor >= 0) {
        by_descriptor[image->descriptor - FIRST_DESCRIPTOR] = NULL;
    }
    region_destroy(disk->unsynced, max_unsynced(disk), sizeof *disk->unsynced);
    free(disk->readable);
    free(disk->stable);
    free(disk);
}

struct disk *disk_create(uint64_t bytes, uint64_t capacity, struct disk_observer *observer)
{
    static const struct image_ops ops = {
        .transfer = transfer,
        .zero = zero,
        .sync = sync_disk,
        .seek = seek,
        .grow = grow,
        .close = close_disk,
    };
    static _Atomic uint64_t disks;
    struct disk *const disk = calloc(1, sizeof *disk);

    REQUIRE(disk != NULL, "no memory for a disk");
    image_init(&disk->image, &ops, bytes);
    disk->observer = observer;
    disk->capacity = capacity;
    disk->random = random_stream(disks++);
    disk->readable = calloc(capacity, 1);
    disk->stable = calloc(capacity, 1);
    disk->unsynced = region_create(max_unsynced(disk), sizeof *disk->unsynced);
    REQUIRE(disk->readable != NULL && disk->stable != NULL && disk->unsynced != NULL,
            "no memory for a disk");
    return disk;
}

void disk_offer_descriptor(struct disk *disk)
{
    int slot = 0;

    while (!atomic_compare_exchange_strong(&by_descriptor[slot], &(struct disk *){NULL}, disk)) {
        REQUIRE(++slot < MAX_DESCRIPTORS, "too many disks");
    }
    disk->image.descriptor = FIRST_DESCRIPTOR + slot;
}

struct disk *disk_copy(const struct disk *disk, struct disk_observer *observer)
{
    struct disk *const copy = disk_create(disk->image.bytes, disk->capacity, observer);

    memcpy(copy->readable, disk->readable, disk->capacity);
    memcpy(copy->stable, disk->stable, disk->capacity);
    memcpy(copy->unsynced, disk->unsynced, disk->unsynced_count * sizeof *disk->unsynced);
    copy->unsynced_count = disk->unsynced_count;
    copy->buffered = disk->buffered;
    if (disk->image.descriptor >= 0) {
        disk_offer_descriptor(copy);
    }
    return copy;
}

void disk_put(struct disk *disk, uint64_t offset, const void *data, size_t length)
{
    pthread_mutex_lock(&disk->observer->lock);
    memmove(disk->readable + offset, data, length);
    memcpy(disk->stable + offset, disk->readable + offset, length);
    pthread_mutex_unlock(&disk->observer->lock);
}

void disk_flip_bit(struct disk *disk, uint64_t bit)
{
    pthread_mutex_lock(&disk->observer->lock);
    disk->readable[bit / 8] ^= 1U << bit % 8;
    disk->stable[bit / 8] ^= 1U << bit % 8;
    pthread_mutex_unlock(&disk->observer->lock);
}
