#include "config.h"

#include "base/region.h"

#include <errno.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/util.h"

static void *map(uint64_t count, uint64_t size, int protection)
{
    size_t bytes = 0;

    if (__builtin_mul_overflow(count, size, &bytes)) {
        return NULL;
    }
    void *const region =
        mmap(NULL, bytes, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return region != MAP_FAILED ? region : NULL;
}

void *region_create(uint64_t count, uint64_t size)
{
    return map(count, size, PROT_READ | PROT_WRITE);
}

void region_destroy(void *region, uint64_t count, uint64_t size)
{
    if (region != NULL) {
        munmap(region, (size_t)(count * size));
    }
}

static void *map_huge(uint64_t count, uint64_t size, int protection)
{
    const uint64_t unit = (uint64_t)sysconf(_SC_PAGESIZE);
    const uint64_t bytes = (count * size + unit - 1) / unit * unit;

    if (bytes < HUGE_PAGE_BYTES) {
        return map(count, size, protection);
    }
    /* Only an aligned range can have huge pages, so take more and give back both ends. */
    uint8_t *const wide = map(bytes + HUGE_PAGE_BYTES, 1, protection);
    if (wide == NULL) {
        return NULL;
    }
    const size_t lead = -(uintptr_t)wide % HUGE_PAGE_BYTES;
    munmap(wide, lead);
    munmap(wide + lead + bytes, HUGE_PAGE_BYTES - lead);
    madvise(wide + lead, (size_t)bytes, MADV_HUGEPAGE);
    return wide + lead;
}

void *region_create_huge(uint64_t count, uint64_t size)
{
    return map_huge(count, size, PROT_READ | PROT_WRITE);
}

void *region_reserve(uint64_t count, uint64_t size)
{
    return map_huge(count, size, PROT_NONE);
}

int region_extend(void *region, uint64_t bytes)
{
    return mprotect(region, (size_t)bytes, PROT_READ | PROT_WRITE) == 0 ? 0 : -ENOMEM;
}

void region_release(uint8_t *region, uint64_t from, uint64_t to)
{
    const uint64_t unit = (uint64_t)sysconf(_SC_PAGESIZE);
    const uint64_t start = (from + unit - 1) / unit * unit;
    const uint64_t end = to / unit * unit;

    if (start < end) {
        madvise(region + start, (size_t)(end - start), MADV_DONTNEED);
    }
}

uint64_t machine_memory_bytes(void)
{
    return (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
}

uint64_t region_reservable_bytes(void)
{
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};

    getrlimit(RLIMIT_AS, &limit);
    return min_u64(limit.rlim_cur, SIZE_MAX) / 4;
}
