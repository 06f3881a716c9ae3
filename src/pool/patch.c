#include "config.h"

#include "pool/patch.h"

#include <errno.h>

#include "base/hash_table.h"
#include "base/region.h"
#include "pool/table.h"

#define FIRST_RETRY_DELAY (10 * MILLISECOND)
#define LAST_RETRY_DELAY SECOND

struct patches {
    struct patch *all; /* MAX_PATCHES of them */
    struct hash_table *by_page;
    struct list used;
    struct list spare;
    pthread_cond_t scheduled;
    uint64_t alarm; /* when patch_sleep will end by itself */
};

int patch_create(struct bc_pool *pool)
{
    struct patches *const patches = pool->patches = calloc_lines(sizeof *patches);

    if (patches == NULL) {
        return -ENOMEM;
    }
    wait_init(&patches->scheduled);
    patches->all = region_create(MAX_PATCHES, sizeof *patches->all);
    patches->by_page = hash_table_create(HASH_TABLE_BUCKET_CAPACITY);
    return patches->all != NULL && patches->by_page != NULL ? 0 : -ENOMEM;
}

void patch_destroy(struct bc_pool *pool)
{
    if (pool->patches != NULL) {
        hash_table_destroy(pool->patches->by_page);
        region_destroy(pool->patches->all, MAX_PATCHES, sizeof *pool->patches->all);
        pthread_cond_destroy(&pool->patches->scheduled);
        free(pool->patches);
    }
}

const struct list *patch_list(const struct bc_pool *pool)
{
    return &pool->patches->used;
}

struct patch *patch_find(const struct bc_pool *pool, page_id page)
{
    const struct patches *const patches = pool->patches;
    uint32_t index = 0;

    return patches->used.count > 0 && hash_table_find(patches->by_page, page, &index)
               ? &patches->all[index]
               : NULL;
}

static struct patch *add(struct bc_pool *pool, page_id page)
{
    struct patches *const patches = pool->patches;
    const size_t index = patches->spare.first != NULL
                             ? (size_t)(patch_of(patches->spare.first) - patches->all)
                             : patches->used.count;

    if (patches->used.count >= pool->limits.patches ||
        hash_table_insert(patches->by_page, page, (uint32_t)index) != 0) {
        return NULL;
    }
    struct patch *const patch = &patches->all[index];

    INVARIANT(patch != NULL && index < MAX_PATCHES);
    list_pop(&patches->spare);
    list_append(&patches->used, &patch->link);
    patch->page = page;
    patch->since = pool_stamp(pool);
    patch->failed = 0;
    patch->due = NEVER;
    memset(patch->valid, 0, sizeof patch->valid);
    return patch;
}

static void end(struct bc_pool *pool, struct patch *patch)
{
    hash_table_remove(pool->patches->by_page, patch->page);
    list_remove(&pool->patches->used, &patch->link);
    list_prepend(&pool->patches->spare, &patch->link);
    pthread_cond_broadcast(&pool->progressed);
}

struct patch *patch_write(struct bc_pool *pool, page_id page, size_t start, const uint8_t *data,
                          size_t length)
{
    struct patch *patch = patch_find(pool, page);

    if (patch == NULL && (patch = add(pool, page)) == NULL) {
        return NULL;
    }
    if (data != NULL) {
        memcpy(patch->data + start, data, length);
    } else {
        memset(patch->data + start, 0, length);
    }
    for (size_t at = start, bits = 0; at < start + length; at += bits) {
        bits = (size_t)min_u64(64 - at % 64, start + length - at);
        patch->valid[at / 64] |= UINT64_MAX >> (64 - bits) << at % 64;
    }
    return patch;
}

bool patch_is_whole(const struct patch *patch)
{
    uint64_t all = UINT64_MAX;

    for (size_t word = 0; word < LENGTH(patch->valid); word++) {
        all &= patch->valid[word];
    }
    return all == UINT64_MAX;
}

void patch_apply(struct bc_pool *pool, const struct frame *frame)
{
    struct patch *const patch = patch_find(pool, frame->page);
    uint8_t *const data = pool_frame_data(pool, frame);

    if (patch == NULL) {
        return;
    }
    for (size_t at = 0; at < PAGE_BYTES; at += 64) {
        if (patch->valid[at / 64] == UINT64_MAX) {
            memcpy(data + at, patch->data + at, 64);
            continue;
        }
        for (uint64_t bits = patch->valid[at / 64]; bits != 0; bits &= bits - 1) {
            const size_t byte = at + (size_t)__builtin_ctzll(bits);

            data[byte] = patch->data[byte];
        }
    }
    end(pool, patch);
}

void patch_drop(struct bc_pool *pool, page_id first, uint64_t count)
{
    for (const struct link *link = pool->patches->used.first, *next; link != NULL; link = next) {
        next = link->next;
        if (patch_of(link)->page - first < count) {
            end(pool, patch_of(link));
        }
    }
}

void patch_sleep(struct bc_pool *pool, uint64_t until)
{
    pool->patches->alarm = until;
    wait_until(&pool->patches->scheduled, &pool->lock, until);
}

void patch_wake(struct bc_pool *pool)
{
    pool->patches->alarm = 0;
    pthread_cond_signal(&pool->patches->scheduled);
}

void patch_schedule(struct bc_pool *pool, struct patch *patch, uint64_t due)
{
    patch->due = due;
    if (due < pool->patches->alarm) {
        patch_wake(pool);
    }
}

void patch_note_failed_load(struct bc_pool *pool, page_id page)
{
    struct patch *const patch = patch_find(pool, page);

    if (patch != NULL) {
        patch->failed = pool_stamp(pool);
        /* Waiting for as long as it has been failing doubles the delay each time. */
        patch_schedule(pool, patch,
                       monotonic_now() + min_u64(FIRST_RETRY_DELAY + patch->failed - patch->since,
                                                 LAST_RETRY_DELAY));
    }
}

void patch_check(const struct bc_pool *pool)
{
    for (const struct link *link = patch_list(pool)->first; link != NULL; link = link->next) {
        const struct patch *const patch = patch_of(link);
        const struct frame *const frame = table_find(pool, patch->page);

        INVARIANT(patch_find(pool, patch->page) == patch);
        INVARIANT(frame != NULL ? frame_state(frame) == FRAME_LOADING : patch->due != NEVER);
    }
}
