#include "config.h"

#include "base/bitset.h"

#include <errno.h>
#include <stddef.h>

#include "base/region.h"

/* Level 0 has a bit for each member. A bit of a higher level says that a word below is not 0. */

int bitset_init(struct bitset *set, uint32_t limit)
{
    set->start[0] = 0;
    for (unsigned level = 0; level < BITSET_LEVELS; level++) {
        limit = limit / 64 + 1;
        set->start[level + 1] = set->start[level] + limit;
    }
    set->words = region_create(set->start[BITSET_LEVELS], sizeof *set->words);
    return set->words != NULL ? 0 : -ENOMEM;
}

void bitset_destroy(struct bitset *set)
{
    region_destroy(set->words, set->start[BITSET_LEVELS], sizeof *set->words);
}

void bitset_add(struct bitset *set, uint32_t member)
{
    for (unsigned level = 0; level < BITSET_LEVELS; level++, member /= 64) {
        uint64_t *const word = &set->words[set->start[level] + member / 64];
        const uint64_t before = *word;

        *word |= UINT64_C(1) << member % 64;
        if (before != 0) {
            break;
        }
    }
}

void bitset_remove(struct bitset *set, uint32_t member)
{
    for (unsigned level = 0; level < BITSET_LEVELS; level++, member /= 64) {
        uint64_t *const word = &set->words[set->start[level] + member / 64];

        *word &= ~(UINT64_C(1) << member % 64);
        if (*word != 0) {
            break;
        }
    }
}

uint32_t bitset_next(const struct bitset *set, uint32_t from)
{
    for (unsigned level = 0; level < BITSET_LEVELS; level++, from = from / 64 + 1) {
        const uint32_t index = set->start[level] + from / 64;

        if (index >= set->start[level + 1]) {
            break;
        }
        const uint64_t rest = set->words[index] >> from % 64;
        if (rest != 0) {
            from += (uint32_t)__builtin_ctzll(rest);
            while (level-- > 0) {
                from = from * 64 + (uint32_t)__builtin_ctzll(set->words[set->start[level] + from]);
            }
            return from;
        }
    }
    return BITSET_NONE;
}
