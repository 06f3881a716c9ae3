#include "config.h"

#include "base/heap.h"

#include <errno.h>

#include "base/region.h"

int heap_init(struct heap *heap, uint32_t capacity, uint32_t *positions, size_t stride)
{
    *heap = (struct heap){.capacity = capacity, .stride = stride};
    heap->positions = positions;
    heap->entries = region_create(capacity, sizeof *heap->entries);
    return heap->entries != NULL ? 0 : -ENOMEM;
}

void heap_destroy(struct heap *heap)
{
    region_destroy(heap->entries, heap->capacity, sizeof *heap->entries);
}

static void put(struct heap *heap, uint32_t position, struct heap_entry entry)
{
    heap->entries[position] = entry;
    heap->positions[entry.id * heap->stride] = position;
}

/* Fills a hole with an entry, moving the hole up or down until the order holds. */
static void settle(struct heap *heap, uint32_t hole, struct heap_entry entry)
{
    const struct heap_entry *const entries = heap->entries;

    while (hole > 0 && entries[(hole - 1) / 2].key > entry.key) {
        put(heap, hole, entries[(hole - 1) / 2]);
        hole = (hole - 1) / 2;
    }
    for (uint64_t child; (child = 2 * (uint64_t)hole + 1) < heap->count;) {
        child += child + 1 < heap->count && entries[child + 1].key < entries[child].key;
        if (entries[child].key >= entry.key) {
            break;
        }
        put(heap, hole, entries[child]);
        hole = (uint32_t)child;
    }
    put(heap, hole, entry);
}

void heap_add(struct heap *heap, struct heap_entry entry)
{
    settle(heap, heap->count++, entry);
}

void heap_remove(struct heap *heap, uint32_t id)
{
    const uint32_t position = heap->positions[id * heap->stride];
    const struct heap_entry removed = heap->entries[position];

    if (position != --heap->count) {
        settle(heap, position, heap->entries[heap->count]);
        heap->entries[heap->count] = removed;
    }
}
