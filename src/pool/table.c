#include "config.h"

#include "pool/table.h"

#include <errno.h>

#include "base/copy.h"
#include "base/hash_table.h"
#include "base/region.h"
#include "pool/dirty.h"

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): it keeps hits off misses' lines */
struct frame_table {
    struct hash_table *page_table;
    /*
     * The frame that was last given to a page with these low bits. Neighbouring pages share a cache
     * line here, so most hits get by without the page table, whose lookups miss the processor's
     * caches.
     */
    _Atomic frame_id *lookup_cache;
    _Atomic uint64_t lookup_mask;

    _Alignas(CACHE_LINE) struct list free;
    uint32_t used;
    uint32_t first_generation; /* of unused frames: later than that of any that shrinking wiped */
    uint64_t turnover;
};

static uint64_t lookup_slots(uint32_t frames)
{
    uint64_t count = 1;

    while (count < frames) {
        count *= 2;
    }
    return count;
}

static _Atomic frame_id *lookup_slot(const struct frame_table *table, page_id page)
{
    return &table->lookup_cache[page &
                                atomic_load_explicit(&table->lookup_mask, memory_order_relaxed)];
}

int table_create(struct bc_pool *pool)
{
    const uint32_t most = pool->config.max_frames;
    struct frame_table *const table = pool->table = calloc_lines(sizeof *table);

    if (table == NULL ||
        (table->lookup_cache = region_reserve(lookup_slots(most), sizeof(frame_id))) == NULL ||
        (pool->arena = region_reserve(most, PAGE_BYTES)) == NULL ||
        (pool->frames = region_reserve(most, sizeof *pool->frames)) == NULL ||
        (table->page_table = hash_table_create(HASH_TABLE_BUCKET_CAPACITY)) == NULL) {
        return -ENOMEM;
    }
    table_resize(pool, pool->config.frames);
    return table_extend(pool, pool->config.frames);
}

void table_destroy(struct bc_pool *pool)
{
    const uint32_t most = pool->config.max_frames;

    if (pool->table != NULL) {
        hash_table_destroy(pool->table->page_table);
        region_destroy(pool->table->lookup_cache, lookup_slots(most), sizeof(frame_id));
        region_destroy(pool->frames, most, sizeof *pool->frames);
        region_destroy(pool->arena, most, PAGE_BYTES);
        free(pool->table);
    }
}

struct frame *table_find(const struct bc_pool *pool, page_id page)
{
    frame_id id = 0;

    return hash_table_find(pool->table->page_table, page, &id) ? &pool->frames[id] : NULL;
}

static struct frame *cached_frame(const struct bc_pool *pool, page_id page)
{
    return &pool->frames[atomic_load_explicit(lookup_slot(pool->table, page),
                                              memory_order_relaxed)];
}

struct frame *table_lookup(const struct bc_pool *pool, page_id page)
{
    struct frame *const frame = cached_frame(pool, page);

    /* While the frame's line is on its way, the page's address can be translated. */
    __builtin_prefetch(pool_frame_data(pool, frame));
    return frame->page == page && frame_state(frame) > FRAME_FAILED ? frame
                                                                    : table_find(pool, page);
}

void pool_expect(const struct bc_pool *pool, page_id page)
{
    __builtin_prefetch(cached_frame(pool, page));
    hash_table_expect(pool->table->page_table, page);
}

struct table_walk table_begin_walk(const struct bc_pool *pool, page_id first, uint64_t count)
{
    const uint32_t used = pool->table->used;

    return (struct table_walk){first, count, count < used, 0, min_u64(count, used)};
}

struct frame *table_next_frame(const struct bc_pool *pool, struct table_walk *walk)
{
    while (walk->next < walk->end) {
        const uint64_t index = walk->next++;
        struct frame *const frame =
            walk->by_page ? table_find(pool, walk->first + index) : &pool->frames[index];

        if (frame != NULL && frame_is_in_table(frame) && frame->page >= walk->first &&
            frame->page - walk->first < walk->count) {
            return frame;
        }
    }
    return NULL;
}

uint32_t table_frames_used(const struct bc_pool *pool)
{
    return pool->table->used;
}

uint32_t table_free_count(const struct bc_pool *pool)
{
    return pool->table->free.count + pool->config.frames - pool->table->used;
}

uint64_t table_turnover(const struct bc_pool *pool)
{
    return pool->table->turnover;
}

struct frame *table_take_free(struct bc_pool *pool)
{
    struct frame_table *const table = pool->table;

    if (table->free.first != NULL) {
        return frame_of(list_pop(&table->free));
    }
    if (table->used == pool->config.frames) {
        return NULL;
    }
    pool->frames[table->used].word = (uint64_t)table->first_generation << WORD_GENERATION_SHIFT;
    return &pool->frames[table->used++];
}

void table_put_free(struct bc_pool *pool, struct frame *frame)
{
    list_prepend(&pool->table->free, &frame->link);
    pthread_cond_broadcast(&pool->progressed);
}

static void remember(const struct bc_pool *pool, const struct frame *frame)
{
    atomic_store_explicit(lookup_slot(pool->table, frame->page), pool_frame_id(pool, frame),
                          memory_order_relaxed);
}

int table_insert(struct bc_pool *pool, struct frame *frame, page_id page)
{
    const int error = hash_table_insert(pool->table->page_table, page, pool_frame_id(pool, frame));

    if (error != 0) {
        table_put_free(pool, frame);
        return error;
    }
    frame->page = page;
    remember(pool, frame);
    pool->table->turnover++;
    return 0;
}

void table_remove(struct bc_pool *pool, const struct frame *frame)
{
    hash_table_remove(pool->table->page_table, frame->page);
}

int table_extend(struct bc_pool *pool, uint32_t frames)
{
    const bool failed =
        region_extend(pool->table->lookup_cache, lookup_slots(frames) * sizeof(frame_id)) != 0 ||
        region_extend(pool->frames, (uint64_t)frames * sizeof *pool->frames) != 0 ||
        region_extend(pool->arena, frames * PAGE_BYTES) != 0;

    return failed ? -ENOMEM : 0;
}

/* Both are quiet: the one is fenced, and the other free. */
static void move_page(struct bc_pool *pool, struct frame *from, struct frame *to)
{
    const uint64_t state_and_flags = from->word % (UINT64_C(1) << WORD_GENERATION_SHIFT);

    copy_to_page(pool_frame_data(pool, to), pool_frame_data(pool, from), PAGE_BYTES, true);
    to->page = from->page;
    to->since = from->since;
    to->written = from->written;
    to->error = from->error;
    to->wires = from->wires;
    to->committed = from->committed;
    atomic_fetch_or(&to->word, state_and_flags);
    dirty_enlist(pool, to);
    dirty_unlist(pool, from);
    frame_try_free(from);
}

void table_compact(struct bc_pool *pool, struct ranked *ranks, uint32_t count, uint32_t frames)
{
    struct frame_table *const table = pool->table;

    table->free = (struct list){0};
    for (frame_id id = 0; id < min_u32(table->used, frames); id++) {
        if (frame_state(&pool->frames[id]) == FRAME_FREE) {
            list_append(&table->free, &pool->frames[id].link);
        }
    }
    hash_table_clear(table->page_table);
    for (struct ranked *ranked = ranks; ranked < ranks + count; ranked++) {
        if (ranked->frame >= frames) {
            struct frame *const to = frame_of(list_pop(&table->free));

            move_page(pool, &pool->frames[ranked->frame], to);
            ranked->frame = pool_frame_id(pool, to);
        }
        hash_table_insert(table->page_table, pool->frames[ranked->frame].page, ranked->frame);
    }
    /* A hit that began long ago may still hold one of these frames' words. */
    for (; table->used > frames; table->used--) {
        const uint32_t generation = word_generation(pool->frames[table->used - 1].word);

        table->first_generation = (uint32_t)max_u64(table->first_generation, generation);
    }
}

void table_resize(struct bc_pool *pool, uint32_t frames)
{
    pool->config.frames = frames;
    pool->table->lookup_mask = lookup_slots(frames) - 1;
    for (frame_id id = 0; id < pool->table->used; id++) {
        if (frame_state(&pool->frames[id]) != FRAME_FREE) {
            remember(pool, &pool->frames[id]);
        }
    }
}

/* Unlocked lookups may still stray there. They find zeros, which is a free frame. */
void table_release_memory(struct bc_pool *pool, uint32_t frames, uint32_t old_frames)
{
    region_release(pool->arena, frames * PAGE_BYTES, old_frames * PAGE_BYTES);
    region_release((uint8_t *)pool->frames, frames * sizeof *pool->frames,
                   old_frames * sizeof *pool->frames);
    region_release((uint8_t *)pool->table->lookup_cache, lookup_slots(frames) * sizeof(frame_id),
                   lookup_slots(old_frames) * sizeof(frame_id));
}

void table_check(const struct bc_pool *pool, uint32_t borrowed)
{
    const struct frame_table *const table = pool->table;
    uint32_t free_count = 0;

    INVARIANT(table->used <= pool->config.frames);
    for (const struct frame *frame = pool->frames; frame < pool->frames + table->used; frame++) {
        const enum frame_state state = frame_state(frame);

        free_count += state == FRAME_FREE;
        INVARIANT(state != FRAME_FREE || (uint32_t)frame->word == 0);
        INVARIANT(state != FRAME_FAILED || frame_pins(frame) > 0);
        INVARIANT((table_find(pool, frame->page) == frame) == frame_is_in_table(frame));
    }
    for (const struct link *link = table->free.first; link != NULL; link = link->next) {
        INVARIANT(frame_state(frame_of(link)) == FRAME_FREE);
    }
    INVARIANT(free_count == table->free.count + borrowed);
    dirty_check(pool, table->used);
}
