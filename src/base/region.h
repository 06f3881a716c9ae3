/* Large arrays that cost neither time nor memory until they are touched. */
#ifndef BASE_REGION_H
#define BASE_REGION_H

#include <stdint.h>

#define HUGE_PAGE_BYTES (UINT64_C(2) << 20)

/* count * size zeroed bytes, aligned to a page, or NULL. */
void *region_create(uint64_t count, uint64_t size);

/*
 * The same for a table that is read at random. If it is large it gets huge pages, which spare TLB
 * misses, and takes its memory 2 MiB at a time.
 */
void *region_create_huge(uint64_t count, uint64_t size);

/*
 * Addresses for such a table, which may grow to this size without moving. None can be used, and
 * none counts against the machine's memory, before region_extend has made the first so many bytes
 * usable.
 */
void *region_reserve(uint64_t count, uint64_t size);
int region_extend(void *region, uint64_t bytes);

/* Takes the same count and size. Accepts NULL. */
void region_destroy(void *region, uint64_t count, uint64_t size);

/* Gives back the memory behind bytes [from, to), rounded inwards to pages. Their content is lost.
 */
void region_release(uint8_t *region, uint64_t from, uint64_t to);

uint64_t machine_memory_bytes(void);

/* How much of the process's addresses one reservation may fairly take. */
uint64_t region_reservable_bytes(void);

#endif
