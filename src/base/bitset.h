/* A set of small integers that finds the next member without scanning: a 64-way tree of bits. */
#ifndef BASE_BITSET_H
#define BASE_BITSET_H

#include <stdint.h>

#define BITSET_LEVELS 6
#define BITSET_NONE UINT32_MAX

struct bitset {
    uint64_t *words;
    uint32_t start[BITSET_LEVELS + 1]; /* where each level begins in words, and where they end */
};

/* An empty set for members below limit. */
int bitset_init(struct bitset *set, uint32_t limit);
void bitset_destroy(struct bitset *set);

void bitset_add(struct bitset *set, uint32_t member);
void bitset_remove(struct bitset *set, uint32_t member);

/* The smallest member that is at least from, or BITSET_NONE. */
uint32_t bitset_next(const struct bitset *set, uint32_t from);

#endif
