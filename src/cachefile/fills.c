#include "config.h"

#include "cachefile/fills.h"

#include <errno.h>

#include "base/region.h"

/* Each record costs a block for its header, so fills wait for company. */
#define FILL_DELAY (250 * MILLISECOND)
#define WORTH_A_RECORD (HEADER_ENTRIES - 1)

#define STRETCH_PAGES 256
#define LONG_SCAN_PAGES (256 * MIB / PAGE_BYTES)

int fills_create(struct cachefile *file)
{
    if ((file->fills = region_create(1, sizeof *file->fills)) == NULL) {
        return -ENOMEM;
    }
    file->fills->buffers = region_create(FILL_BUFFERS, PAGE_BYTES);
    return file->fills->buffers != NULL ? 0 : -ENOMEM;
}

void fills_destroy(struct cachefile *file)
{
    if (file->fills != NULL) {
        region_destroy(file->fills->buffers, FILL_BUFFERS, PAGE_BYTES);
        region_destroy(file->fills, 1, sizeof *file->fills);
        file->fills = NULL;
    }
}

bool fills_are_welcome(const struct cachefile *file)
{
    return ring_backlog(&file->ring) < file->ring.layout.ring / 2;
}

/* How long the run of consecutive misses is that this one goes on with. */
static uint64_t note_miss(struct fills *fills, page_id page)
{
    const uint64_t stretch = page / STRETCH_PAGES + 1;
    struct scan_slot *const slot = &fills->scans[mix_u64(stretch) % SCAN_SLOTS];

    if (slot->stretch != stretch || slot->misses == STRETCH_PAGES) {
        const struct scan_slot *const before = &fills->scans[mix_u64(stretch - 1) % SCAN_SLOTS];
        const bool goes_on = before->stretch == stretch - 1 && before->misses >= STRETCH_PAGES / 2;

        *slot = (struct scan_slot){stretch, 0, goes_on ? before->run + before->misses : 0};
    }
    slot->misses++;
    return slot->run;
}

bool fills_admit(struct cachefile *file, page_id page)
{
    const struct ring *const ring = &file->ring;
    const bool is_long =
        note_miss(file->fills, page) > min_u64(ring->layout.ring / 4, LONG_SCAN_PAGES);
    const bool has_wrapped = ring->at.tail > ring->layout.origin;

    return !(is_long && has_wrapped) && fills_are_welcome(file);
}

struct fill *fills_take(struct cachefile *file, enum fill_kind kind, page_id page)
{
    struct fills *const fills = file->fills;

    if (fills->in_use == FILL_BUFFERS) {
        return NULL;
    }
    const struct link *const spare = list_pop(&fills->spare);
    struct fill *const fill = spare != NULL ? fill_of(spare) : &fills->all[fills->in_use];

    fills->in_use++;
    fills->warming += kind == FILL_WARM;
    *fill = (struct fill){
        {.page = page, .data = fills->buffers + (size_t)(fill - fills->all) * PAGE_BYTES},
        file,
        kind,
        partial_bytes(store_bytes(file->store.lower), page),
        file->ring.at.head,
    };
    return fill;
}

void fills_enqueue(struct cachefile *file, struct fill *fill)
{
    struct fills *const fills = file->fills;
    const bool is_move = fill->kind == FILL_MOVE;
    /* The writer may be waiting for room with a queue that is due. A move needs no such room. */
    const uint64_t due = fills_due(file, is_move);

    if (is_move) {
        fills->moving++;
        list_append(&fills->moves, &fill->request.link);
    } else {
        if (fills->queue.count == 0) {
            fills->due = monotonic_now() + FILL_DELAY;
        }
        fills->due = fill->kind == FILL_WARM ? 0 : fills->due;
        list_append(&fills->queue, &fill->request.link);
    }
    if (fills_due(file, is_move) < due) {
        pthread_cond_signal(&file->writer_needed);
    }
}

uint64_t fills_due(const struct cachefile *file, bool only_moves)
{
    const struct fills *const fills = file->fills;
    const uint32_t waiting = only_moves ? 0 : fills->queue.count;

    if (fills->moves.count > 0 || waiting >= min_u32(file->ring.layout.ring / 8, WORTH_A_RECORD)) {
        return 0;
    }
    return waiting > 0 ? fills->due : NEVER;
}

static bool is_current(const struct ring *ring, const struct fill *fill)
{
    return fill->kind == FILL_MOVE ? ring_find(ring, fill->request.page) == fill->position
                                   : !ring_may_supersede(ring, fill->request.page, fill->position);
}

struct fill *fills_next(struct cachefile *file, bool only_moves)
{
    struct fills *const fills = file->fills;

    while (fills_due(file, only_moves) != NEVER) {
        struct fill *const fill =
            fill_of(list_pop(fills->moves.count > 0 ? &fills->moves : &fills->queue));

        if (is_current(&file->ring, fill)) {
            return fill;
        }
        fills_release(file, fill, 0);
    }
    return NULL;
}

void fills_release(struct cachefile *file, struct fill *fill, int error)
{
    struct fills *const fills = file->fills;

    if (fill->kind == FILL_MOVE) {
        if (--fills->moving == 0) {
            pthread_cond_signal(&file->reclaimer_needed);
        }
        return;
    }
    if (fill->kind == FILL_WARM) {
        fills->warming--;
        fills->warm_error = error != 0 ? error : fills->warm_error;
        pthread_cond_broadcast(&file->progressed);
    }
    list_prepend(&fills->spare, &fill->request.link);
    fills->in_use--;
}

void fills_release_all(struct cachefile *file, struct list *list, int error)
{
    /* From the last, so that the next fills get neighbouring buffers in the same order. */
    while (list->last != NULL) {
        struct link *const link = list->last;

        list_remove(list, link);
        fills_release(file, fill_of(link), error);
    }
}
