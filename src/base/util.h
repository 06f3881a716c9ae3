/* Small helpers that belong to no module. */
#ifndef BASE_UTIL_H
#define BASE_UTIL_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

#define CACHE_LINE 64
#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)

/* Checked only in a build with --enable-debug. */
#ifdef BC_DEBUG
#include <assert.h>
#define CHECKS_INVARIANTS 1
#define INVARIANT(condition) assert(condition)
#else
#define CHECKS_INVARIANTS 0
#define INVARIANT(condition) ((void)(0 && (condition)))
#endif

/* Zeroed memory that shares no cache line with anything else, for free to release; or NULL. */
static inline void *calloc_lines(size_t bytes)
{
    const size_t rounded = (bytes + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    void *const memory = aligned_alloc(CACHE_LINE, rounded);

    return memory != NULL ? memset(memory, 0, rounded) : NULL;
}

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint32_t min_u32(uint64_t a, uint32_t b)
{
    return a < b ? (uint32_t)a : b;
}

static inline uint32_t clamp_u32(uint64_t value, uint32_t low, uint32_t high)
{
    return value < low ? low : min_u32(value, high);
}

/* A bijection in which every bit of the result depends on every bit of the key (SplitMix64's). */
static inline uint64_t mix_u64(uint64_t key)
{
    key = (key ^ (key >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    key = (key ^ (key >> 27)) * UINT64_C(0x94d049bb133111eb);
    return key ^ (key >> 31);
}

static inline void relax_processor(void)
{
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

#endif
