/* A binary min-heap of small ids, any of which can be removed. It never allocates after its start.
 */
#ifndef BASE_HEAP_H
#define BASE_HEAP_H

#include <stddef.h>
#include <stdint.h>

struct heap_entry {
    uint64_t key;
    uint32_t id;
};

struct heap {
    struct heap_entry *entries; /* the first has the smallest key */
    uint32_t count;
    uint32_t capacity;
    uint32_t *positions;
    size_t stride;
};

/* While an id is in the heap, positions[id * stride] is the heap's to use. */
int heap_init(struct heap *heap, uint32_t capacity, uint32_t *positions, size_t stride);

/* Accepts a heap that is all zeros. */
void heap_destroy(struct heap *heap);

void heap_add(struct heap *heap, struct heap_entry entry);

/* As in heapsort, the entry is left at entries[count], from where it can be added again. */
void heap_remove(struct heap *heap, uint32_t id);

#endif
