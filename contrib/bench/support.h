/* What the benchmark's measuring programs share. */
#ifndef BENCH_SUPPORT_H
#define BENCH_SUPPORT_H

#include <stdint.h>
#include <time.h>

/* Nanoseconds on the given clock. Exits if it cannot be read. */
uint64_t clock_nanoseconds(clockid_t clock);

/* A command-line argument as a number from 1 to limit. Exits with status 2 on anything else. */
uint64_t parse_count(const char *text, uint64_t limit);

/* Steps a generator, which may start from any value, and returns 64 well-mixed bits. */
static inline uint64_t next_random(uint64_t *state)
{
    uint64_t bits = *state += 0x9e3779b97f4a7c15U;

    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9U;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebU;
    return bits ^ (bits >> 31);
}

/* Maps the upper half of bits to a number below limit, without the cost of a division. */
static inline uint64_t random_below(uint64_t bits, uint32_t limit)
{
    return ((bits >> 32) * limit) >> 32;
}

#endif
