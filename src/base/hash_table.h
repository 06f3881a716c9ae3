/*
 * An extendible hash table from 64-bit keys to 32-bit values. The low bits of a key's hash index a
 * directory of buckets; a full bucket splits on its next bit. Only clearing shrinks it.
 *
 * The user's lock serialises changes. hash_table_find may also run without that lock. It is then
 * memory-safe, but only a hint: it may miss a key that is present, or give another key's value.
 */
#ifndef BASE_HASH_TABLE_H
#define BASE_HASH_TABLE_H

#include <stdbool.h>
#include <stdint.h>

/* Large buckets keep the directory small and the buckets evenly filled. */
#define HASH_TABLE_BUCKET_CAPACITY 48

struct hash_table;

/* bucket_capacity is 1 to HASH_TABLE_BUCKET_CAPACITY. NULL if memory is short. */
struct hash_table *hash_table_create(uint32_t bucket_capacity);
void hash_table_destroy(struct hash_table *table);

bool hash_table_find(const struct hash_table *table, uint64_t key, uint32_t *value);

/* Starts fetching the memory that finding or inserting the key will touch. */
void hash_table_expect(const struct hash_table *table, uint64_t key);

/* Replaces the value of an equal key. After -ENOMEM the table holds what it held before. */
int hash_table_insert(struct hash_table *table, uint64_t key, uint32_t value);

/* False if the key was absent. */
bool hash_table_remove(struct hash_table *table, uint64_t key);

/* Empties it, and gives the buckets' memory back. Inserting keys that it held then cannot fail. */
void hash_table_clear(struct hash_table *table);

uint32_t hash_table_global_depth(const struct hash_table *table);
uint32_t hash_table_local_depth(const struct hash_table *table, uint64_t directory_index);

#endif
