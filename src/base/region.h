/* Large arrays that cost neither time nor memory until they are touched. */
#ifndef BASE_REGION_H
#define BASE_REGION_H

#include <stdint.h>

/* count * size zeroed bytes, aligned to a page, or NULL. */
void *region_create(uint64_t count, uint64_t size);

/* Takes the same count and size. Accepts NULL. */
void region_destroy(void *region, uint64_t count, uint64_t size);

/* Asks for huge pages, which spare TLB misses in a region that is read at random. */
void region_prefer_huge(void *region, uint64_t bytes);

/* Gives back the memory behind bytes [from, to), rounded inwards to pages. Their content is lost.
 */
void region_release(uint8_t *region, uint64_t from, uint64_t to);

uint64_t machine_memory_bytes(void);

#endif
