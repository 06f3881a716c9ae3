/* The units that every layer counts in. */
#ifndef BASE_PAGE_H
#define BASE_PAGE_H

#include <stddef.h>
#include <stdint.h>

#include <blkcache/blkcache.h>

#define PAGE_BYTES ((uint64_t)BC_PAGE_SIZE)

typedef uint64_t page_id;  /* a page's position in the image */
typedef uint32_t frame_id; /* a frame's position in the pool */

#define INVALID_PAGE UINT64_MAX
#define INVALID_FRAME UINT32_MAX

/* The number of pages that cover this many bytes. */
static inline uint64_t pages_covering(uint64_t bytes)
{
    return bytes / PAGE_BYTES + (bytes % PAGE_BYTES != 0);
}

void pages_sort(page_id *pages, size_t count);

#endif
