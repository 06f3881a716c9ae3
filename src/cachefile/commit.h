/* A commit: the records that go to the cache file in one write, all in one segment. */
#ifndef CACHEFILE_COMMIT_H
#define CACHEFILE_COMMIT_H

#include "cachefile/device.h"

/* Within IOV_MAX, and half of what the pool can have in flight, so that it refills meanwhile. */
#define COMMIT_MAX_BLOCKS 1024
#define COMMIT_MAX_RECORDS 8

/* To be aligned to a page. */
struct commit {
    uint8_t headers[COMMIT_MAX_RECORDS][BC_PAGE_SIZE];
    uint64_t position;
    uint32_t limit;
    uint32_t count; /* of blocks */
    uint32_t records;
    uint32_t record_room; /* pages that the last record can still take */
    struct entry entries[COMMIT_MAX_BLOCKS];
    uint8_t *data[COMMIT_MAX_BLOCKS];
    struct iovec vector[COMMIT_MAX_BLOCKS];
};

/* Starts one at the head, with at most this many blocks. */
void commit_begin(struct commit *commit, const struct layout *layout, uint64_t head,
                  uint64_t limit);

/* True if there is room for a page, or for a zeroing. */
bool commit_has_room(const struct commit *commit, bool for_zeroing);

/* A page's checksum is added later. A zeroing has no data. */
void commit_add(struct commit *commit, struct entry entry, uint8_t *data);

/* Returns once it is stable, and then moves the chain on. No lock need be held. */
int commit_write(struct commit *commit, const struct layout *layout, struct device *device,
                 uint64_t nonce, uint64_t *chain);

#endif
