#include "config.h"

#include "pool/wire.h"

#include <errno.h>

#include "pool/evict.h"
#include "pool/limits.h"
#include "pool/table.h"

/* A frame counts their wires and the committed one in 16 bits. */
#define MAX_WIRINGS (UINT16_MAX - 1)

struct wirings {
    struct list under_way;
};

static struct wiring *wiring_of(const struct link *link)
{
    return CONTAINER_OF(link, struct wiring, link);
}

int wire_create(struct bc_pool *pool)
{
    return (pool->wirings = calloc_lines(sizeof *pool->wirings)) != NULL ? 0 : -ENOMEM;
}

void wire_destroy(struct bc_pool *pool)
{
    if (pool->wirings != NULL) {
        for (const struct link *link; (link = list_pop(&pool->wirings->under_way)) != NULL;) {
            free(wiring_of(link));
        }
        free(pool->wirings);
    }
}

struct wiring *wire_find(const struct bc_pool *pool, uint64_t owner)
{
    const struct link *link = pool->wirings->under_way.first;

    while (link != NULL && wiring_of(link)->owner != owner) {
        link = link->next;
    }
    return link != NULL ? wiring_of(link) : NULL;
}

struct wiring *wire_begin(struct bc_pool *pool, uint64_t owner, page_id first, uint64_t count)
{
    struct list *const under_way = &pool->wirings->under_way;
    struct wiring *const wiring = under_way->count < MAX_WIRINGS ? malloc(sizeof *wiring) : NULL;

    if (wiring != NULL) {
        *wiring =
            (struct wiring){.owner = owner, .first = first, .next = first, .end = first + count};
        list_append(under_way, &wiring->link);
    }
    return wiring;
}

uint64_t wire_forecast(const struct bc_pool *pool, const struct wiring *wiring)
{
    struct table_walk walk = table_begin_walk(pool, wiring->next, wiring->end - wiring->next);
    uint64_t pages = pool->wired + walk.count;

    for (const struct frame *frame; (frame = table_next_frame(pool, &walk)) != NULL;) {
        pages -= frame_is_wired(frame);
    }
    return pages;
}

bool wire_advance(struct bc_pool *pool, struct wiring *wiring, struct frame *frame)
{
    INVARIANT(frame->page == wiring->next && frame_state(frame) >= FRAME_CLEAN);
    if (!frame_is_wired(frame) && pool->wired >= pool->limits.wired) {
        return false;
    }
    wiring->next++;
    if (frame->wires++ == 0) {
        pool->wired++;
        evict_exempt(pool, frame);
        limits_update(pool);
    }
    return true;
}

static void cut(struct bc_pool *pool, struct frame *frame)
{
    if (--frame->wires == 0) {
        pool->wired--;
        evict_readmit(pool, frame);
    }
}

static void announce_room(struct bc_pool *pool)
{
    limits_update(pool);
    pthread_cond_broadcast(&pool->progressed);
}

void wire_end(struct bc_pool *pool, struct wiring *wiring, bool commit)
{
    struct table_walk walk = table_begin_walk(pool, wiring->first, wiring->next - wiring->first);

    INVARIANT(!commit || wiring->next == wiring->end);
    for (struct frame *frame; (frame = table_next_frame(pool, &walk)) != NULL;) {
        if (commit && !frame->committed) {
            frame->committed = true;
            pool->stats.pinned_pages++;
        } else {
            cut(pool, frame);
        }
    }
    list_remove(&pool->wirings->under_way, &wiring->link);
    free(wiring);
    announce_room(pool);
}

void wire_release(struct bc_pool *pool, page_id first, uint64_t count)
{
    struct table_walk walk = table_begin_walk(pool, first, count);

    for (struct frame *frame; (frame = table_next_frame(pool, &walk)) != NULL;) {
        if (frame->committed) {
            frame->committed = false;
            pool->stats.pinned_pages--;
            cut(pool, frame);
        }
    }
    announce_room(pool);
}

static bool has_passed(const struct wiring *wiring, page_id page)
{
    return wiring->first <= page && page < wiring->next;
}

void wire_lose(struct bc_pool *pool, struct frame *frame)
{
    if (!frame_is_wired(frame)) {
        return;
    }
    /* Only what was the image's last page is ever loaded again, so no wiring has gone beyond it. */
    for (const struct link *link = pool->wirings->under_way.first; link; link = link->next) {
        wiring_of(link)->next -= has_passed(wiring_of(link), frame->page);
    }
    pool->stats.pinned_pages -= frame->committed;
    pool->wired--;
    frame->committed = false;
    frame->wires = 0;
    announce_room(pool);
}

uint32_t wire_list(const struct bc_pool *pool, struct ranked *ranks, uint32_t count)
{
    const uint32_t end = count + pool->wired;

    for (frame_id id = 0; count < end; id++) {
        if (frame_is_wired(&pool->frames[id])) {
            ranks[count++] = (struct ranked){id, true};
        }
    }
    return count;
}

static uint32_t wirings_past(const struct bc_pool *pool, page_id page)
{
    uint32_t count = 0;

    for (const struct link *link = pool->wirings->under_way.first; link; link = link->next) {
        count += has_passed(wiring_of(link), page);
    }
    return count;
}

void wire_check(const struct bc_pool *pool)
{
    uint32_t wired = 0;
    uint32_t committed = 0;
    uint64_t uncommitted = 0;

    for (frame_id id = 0; id < table_frames_used(pool); id++) {
        const struct frame *const frame = &pool->frames[id];

        INVARIANT(
            frame->wires ==
            (frame_is_in_table(frame) ? frame->committed + wirings_past(pool, frame->page) : 0));
        INVARIANT(!frame_is_wired(frame) || (!frame->unread && !frame->condemned));
        wired += frame_is_wired(frame);
        committed += frame->committed;
        uncommitted += frame->wires - (uint32_t)frame->committed;
    }
    /* So no page that a wiring has passed is missing. */
    for (const struct link *link = pool->wirings->under_way.first; link; link = link->next) {
        uncommitted -= wiring_of(link)->next - wiring_of(link)->first;
    }
    INVARIANT(uncommitted == 0 && committed == pool->stats.pinned_pages);
    INVARIANT(wired == pool->wired && wired <= pool->limits.wired);
}
