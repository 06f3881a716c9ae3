#include "config.h"

#include "base/hash_table.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "base/region.h"
#include "base/util.h"

/*
 * Within a bucket, the hash's top bits pick a slot and collisions probe linearly, so a lookup
 * usually touches one cache line of it. A slot stores the hash, which stands for its key because
 * the mix is a bijection. Nothing is freed before the table is, for the sake of unlocked readers.
 */
#define SLOT_BITS 6
#define SLOTS (1U << SLOT_BITS)
#define MAX_DEPTH 30

_Static_assert(HASH_TABLE_BUCKET_CAPACITY < SLOTS, "a probe must end at a free slot");

struct slot {
    _Atomic uint64_t hash;
    _Atomic uint32_t value;
    _Atomic bool used;
};

struct bucket {
    _Alignas(CACHE_LINE) struct slot slots[SLOTS];
    uint32_t depth;
    uint32_t count;
};

/* Buckets are taken from slabs, which start small and end up as huge pages. */
struct slab {
    struct slab *next;
    uint64_t bytes;
    uint64_t used;
    struct bucket buckets[];
};

#define FIRST_SLAB_BYTES (HUGE_PAGE_BYTES / 16)

struct directory {
    uint32_t depth;
    struct directory *next; /* twice as large, if there has been such a one */
    struct bucket *_Atomic buckets[];
};

struct hash_table {
    struct directory *_Atomic directory;
    struct directory *first_directory;
    struct slab *slab; /* the one being filled */
    struct slab *first_slab;
    uint32_t bucket_capacity;
};

#define PEEK(field) atomic_load_explicit(&(field), memory_order_relaxed)
#define POKE(field, value) atomic_store_explicit(&(field), value, memory_order_relaxed)

static uint64_t low_bits(uint64_t hash, uint32_t depth)
{
    return hash & ((UINT64_C(1) << depth) - 1);
}

static uint32_t home_slot(uint64_t hash)
{
    return (uint32_t)(hash >> (64 - SLOT_BITS));
}

static struct bucket *bucket_of(const struct hash_table *table, uint64_t hash)
{
    const struct directory *const directory = table->directory;

    return directory->buckets[low_bits(hash, directory->depth)];
}

/* The slot that holds hash, or else the free slot where it belongs. */
static uint32_t probe(const struct bucket *bucket, uint64_t hash)
{
    uint32_t index = home_slot(hash);

    /* The bound is for unlocked readers, who could chase moving entries for ever. */
    for (uint32_t step = 0; step < SLOTS; step++, index = (index + 1) % SLOTS) {
        const struct slot *const slot = &bucket->slots[index];

        if (PEEK(slot->hash) == hash || !PEEK(slot->used)) {
            break;
        }
    }
    return index;
}

static void fill(struct slot *slot, uint64_t hash, uint32_t value)
{
    POKE(slot->hash, hash);
    POKE(slot->value, value);
    POKE(slot->used, true);
}

static void put(struct bucket *bucket, uint64_t hash, uint32_t value)
{
    struct slot *const slot = &bucket->slots[probe(bucket, hash)];

    bucket->count += !PEEK(slot->used);
    fill(slot, hash, value);
}

/* Frees a slot, and moves back the entries whose probes ran through it. */
static void erase(struct bucket *bucket, uint32_t hole)
{
    for (uint32_t next = (hole + 1) % SLOTS; PEEK(bucket->slots[next].used);
         next = (next + 1) % SLOTS) {
        const struct slot *const slot = &bucket->slots[next];

        if ((next - home_slot(PEEK(slot->hash))) % SLOTS >= (next - hole) % SLOTS) {
            fill(&bucket->slots[hole], PEEK(slot->hash), PEEK(slot->value));
            hole = next;
        }
    }
    POKE(bucket->slots[hole].used, false);
    bucket->count--;
}

static struct bucket *add_bucket(struct hash_table *table)
{
    struct slab *slab = table->slab;

    if (slab == NULL || sizeof *slab + (slab->used + 1) * sizeof(struct bucket) > slab->bytes) {
        const uint64_t bytes = slab == NULL ? FIRST_SLAB_BYTES : HUGE_PAGE_BYTES;
        struct slab **const next = slab == NULL ? &table->first_slab : &slab->next;

        if (*next == NULL && (*next = region_create_huge(bytes, 1)) == NULL) {
            return NULL;
        }
        table->slab = slab = *next;
        slab->bytes = bytes;
    }
    return &slab->buckets[slab->used++];
}

static struct directory *create_directory(uint32_t depth)
{
    struct directory *const directory =
        malloc(sizeof *directory + (sizeof(struct bucket *) << depth));

    if (directory != NULL) {
        directory->depth = depth;
        directory->next = NULL;
    }
    return directory;
}

static int double_directory(struct hash_table *table)
{
    struct directory *const old = table->directory;

    if (old->next == NULL && old->depth < MAX_DEPTH) {
        old->next = create_directory(old->depth + 1);
    }
    struct directory *const new = old->next;
    if (new == NULL) {
        return -ENOMEM;
    }
    for (uint64_t index = 0; index >> new->depth == 0; index++) {
        POKE(new->buckets[index], PEEK(old->buckets[low_bits(index, old->depth)]));
    }
    table->directory = new;
    return 0;
}

/* Splits the bucket that hash leads to. */
static int split(struct hash_table *table, struct bucket *bucket, uint64_t hash)
{
    if (bucket->depth == hash_table_global_depth(table) && double_directory(table) != 0) {
        return -ENOMEM;
    }
    struct bucket *const sibling = add_bucket(table);
    if (sibling == NULL) {
        return -ENOMEM;
    }
    struct directory *const directory = table->directory;
    const uint64_t bit = UINT64_C(1) << bucket->depth;
    const uint64_t first = low_bits(hash, bucket->depth) | bit;

    sibling->depth = ++bucket->depth;
    for (uint32_t index = 0; index < SLOTS; index++) {
        const struct slot *const slot = &bucket->slots[index];

        while (PEEK(slot->used) && (PEEK(slot->hash) & bit) != 0) {
            put(sibling, PEEK(slot->hash), PEEK(slot->value));
            erase(bucket, index);
        }
    }
    for (uint64_t index = first; index >> directory->depth == 0; index += 2 * bit) {
        directory->buckets[index] = sibling;
    }
    return 0;
}

struct hash_table *hash_table_create(uint32_t bucket_capacity)
{
    struct hash_table *const table = calloc(1, sizeof *table);

    if (table == NULL) {
        return NULL;
    }
    struct directory *const directory = create_directory(0);
    table->bucket_capacity = bucket_capacity;
    table->directory = table->first_directory = directory;
    if (directory == NULL || add_bucket(table) == NULL) {
        hash_table_destroy(table);
        return NULL;
    }
    directory->buckets[0] = table->slab->buckets;
    return table;
}

void hash_table_destroy(struct hash_table *table)
{
    if (table == NULL) {
        return;
    }
    for (struct slab *slab = table->first_slab, *next; slab != NULL; slab = next) {
        next = slab->next;
        region_destroy(slab, slab->bytes, 1);
    }
    for (struct directory *directory = table->first_directory, *next; directory != NULL;
         directory = next) {
        next = directory->next;
        free(directory);
    }
    free(table);
}

bool hash_table_find(const struct hash_table *table, uint64_t key, uint32_t *value)
{
    const uint64_t hash = mix_u64(key);
    const struct bucket *const bucket = bucket_of(table, hash);
    const struct slot *const slot = &bucket->slots[probe(bucket, hash)];

    *value = PEEK(slot->value);
    return PEEK(slot->used);
}

void hash_table_expect(const struct hash_table *table, uint64_t key)
{
    const uint64_t hash = mix_u64(key);
    const struct bucket *const bucket = bucket_of(table, hash);

    __builtin_prefetch(&bucket->slots[home_slot(hash)]);
    __builtin_prefetch(&bucket->count);
}

int hash_table_insert(struct hash_table *table, uint64_t key, uint32_t value)
{
    const uint64_t hash = mix_u64(key);

    for (;;) {
        struct bucket *const bucket = bucket_of(table, hash);

        if (bucket->count < table->bucket_capacity ||
            PEEK(bucket->slots[probe(bucket, hash)].used)) {
            put(bucket, hash, value);
            return 0;
        }
        if (split(table, bucket, hash) != 0) {
            return -ENOMEM;
        }
    }
}

bool hash_table_remove(struct hash_table *table, uint64_t key)
{
    const uint64_t hash = mix_u64(key);
    struct bucket *const bucket = bucket_of(table, hash);
    const uint32_t index = probe(bucket, hash);
    const bool present = PEEK(bucket->slots[index].used);

    if (present) {
        erase(bucket, index);
    }
    return present;
}

static void clear_slab(struct slab *slab)
{
    /* Its first page holds the header, and stays. */
    region_release((uint8_t *)slab, sizeof *slab, slab->bytes);
    for (uint64_t i = 0; i < slab->used; i++) {
        struct bucket *const bucket = &slab->buckets[i];

        /* Reading what was released takes no memory. */
        for (uint32_t index = 0; index < SLOTS; index++) {
            if (PEEK(bucket->slots[index].used)) {
                POKE(bucket->slots[index].used, false);
            }
        }
        if (bucket->depth + bucket->count != 0) {
            bucket->depth = bucket->count = 0;
        }
    }
    slab->used = 0;
}

void hash_table_clear(struct hash_table *table)
{
    table->directory = table->first_directory;
    for (struct slab *slab = table->first_slab; slab != NULL; slab = slab->next) {
        clear_slab(slab);
    }
    table->slab = table->first_slab;
    table->first_directory->buckets[0] = add_bucket(table);
}

uint32_t hash_table_global_depth(const struct hash_table *table)
{
    const struct directory *const directory = table->directory;

    return directory->depth;
}

uint32_t hash_table_local_depth(const struct hash_table *table, uint64_t directory_index)
{
    return bucket_of(table, directory_index)->depth;
}
