/* A disk with a volatile cache: after a power cut it has any subset of the unsynced sectors. */
#ifndef TESTS_CACHEFILE_DISK_H
#define TESTS_CACHEFILE_DISK_H

#include "image/image.h"
#include "support/fixture.h"

#define SECTOR_BYTES 512

struct disk;

struct disk_observer {
    pthread_mutex_t lock; /* guards the disks' contents */
    /* Before each operation, without the lock. It may wait. An error fails the operation. */
    int (*before)(struct disk_observer *observer, struct disk *disk, enum io_kind kind,
                  uint64_t offset);
    /* During each operation, with the lock: a write's sectors are unsynced, a sync has not begun.
     */
    void (*during)(struct disk_observer *observer);
};

struct unsynced_sector {
    uint64_t offset;
    uint8_t data[SECTOR_BYTES];
};

struct disk {
    struct image image;
    struct disk_observer *observer;
    uint64_t capacity;
    uint8_t *readable;
    uint8_t *stable;
    /* After a failed sync the lost sectors can still be read, as from the kernel's page cache. */
    bool buffered;
    struct random random;
    size_t unsynced_count;
    struct unsynced_sector *unsynced; /* the oldest first */
};

/* All zeros. It allocates nothing afterwards, and image_close frees it. */
struct disk *disk_create(uint64_t bytes, uint64_t capacity, struct disk_observer *observer);

/* Gives it a descriptor, on which pwritev2 with RWF_DSYNC makes only its own sectors stable. */
void disk_offer_descriptor(struct disk *disk);

/* The observer's lock is held for both. The copy has the same unsynced sectors. */
struct disk *disk_copy(const struct disk *disk, struct disk_observer *observer);
void disk_cut_power(struct disk *disk, struct random *random);

/* Changes bytes behind everybody's back, stably. */
void disk_put(struct disk *disk, uint64_t offset, const void *data, size_t length);
void disk_flip_bit(struct disk *disk, uint64_t bit);

#endif
