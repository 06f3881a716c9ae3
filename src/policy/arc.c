/*
 * ARC, after Megiddo and Modha (FAST 2003). Pages that were used once (their T1) and more often
 * (T2) are in two LRU lists, each with ghosts of its evicted pages (B1, B2). A miss on a ghost
 * moves the target size of the first list (p) in favour of the list that the ghost came from.
 */
#include "config.h"

#include <stdlib.h>

#include "base/region.h"
#include "base/util.h"
#include "policy/ghosts.h"
#include "policy/timeline.h"

enum arc_list {
    ONCE,
    OFTEN,
    RETURNING /* ghosts that have moved the target and await their frame; the note is their list */
};

struct arc {
    struct replacer base;
    struct timeline lists[2];
    uint32_t counts[2];
    uint8_t *list_of;
    struct ghosts ghosts;
    double target;
};

static struct arc *arc_of(struct replacer *replacer)
{
    return CONTAINER_OF(replacer, struct arc, base);
}

static void destroy(struct replacer *replacer)
{
    struct arc *const arc = arc_of(replacer);

    timeline_destroy(&arc->lists[ONCE]);
    timeline_destroy(&arc->lists[OFTEN]);
    ghosts_destroy(&arc->ghosts);
    region_destroy(arc->list_of, replacer->frames, sizeof *arc->list_of);
    free(arc);
}

static struct replacer *create(const struct policy_config *config)
{
    struct arc *const arc = calloc(1, sizeof *arc);
    const uint32_t frames = config->frames;

    if (arc == NULL) {
        return NULL;
    }
    arc->base.frames = frames;
    arc->list_of = region_create(frames, sizeof *arc->list_of);
    /* One more ghost than frames, because the victim goes before the oldest ghost does. */
    if (arc->list_of == NULL || ghosts_init(&arc->ghosts, frames + 1) != 0 ||
        timeline_init(&arc->lists[ONCE], &arc->base, frames, 1) != 0 ||
        timeline_init_beside(&arc->lists[OFTEN], &arc->lists[ONCE]) != 0) {
        destroy(&arc->base);
        return NULL;
    }
    return &arc->base;
}

/* The ghost of a page that has missed, or NULL. It moves the target the first time only. */
static struct ghost *welcome(struct arc *arc, page_id page)
{
    struct ghost *const ghost = ghosts_find(&arc->ghosts, page);

    if (ghost == NULL || ghost->queue == RETURNING) {
        return ghost;
    }
    const uint32_t list = ghost->queue;
    const double ratio =
        (double)arc->ghosts.queues[!list].count / (double)arc->ghosts.queues[list].count;
    const double step = ratio > 1 ? ratio : 1;
    const double target = arc->target + (list == ONCE ? step : -step);

    arc->target = target < 0 ? 0 : target > arc->base.frames ? arc->base.frames : target;
    ghosts_remove(&arc->ghosts, ghost);
    ghosts_add(&arc->ghosts, RETURNING, page, list);
    return ghosts_find(&arc->ghosts, page);
}

static void leave(struct arc *arc, frame_id frame)
{
    timeline_erase(&arc->lists[arc->list_of[frame]], frame);
    arc->counts[arc->list_of[frame]]--;
}

/* The first list and its ghosts fit in the cache, and everything fits in twice the cache. */
static void trim_ghosts(struct arc *arc)
{
    const struct ghost_queue *const queues = arc->ghosts.queues;
    const uint64_t frames = arc->base.frames;

    while (queues[ONCE].count + arc->counts[ONCE] > frames) {
        ghosts_remove_oldest(&arc->ghosts, ONCE);
    }
    while ((uint64_t)queues[ONCE].count + queues[OFTEN].count + arc->counts[ONCE] +
               arc->counts[OFTEN] >
           2 * frames) {
        ghosts_remove_oldest(&arc->ghosts, OFTEN);
    }
}

static void record(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind)
{
    struct arc *const arc = arc_of(replacer);
    const bool tracked = replacer_is_tracked(replacer, frame);
    struct ghost *const ghost = tracked ? NULL : welcome(arc, page);
    const uint8_t list = tracked || ghost != NULL || kind == ACCESS_PROVEN ? OFTEN : ONCE;

    if (tracked) {
        leave(arc, frame);
    } else if (ghost != NULL) {
        ghosts_remove(&arc->ghosts, ghost);
    }
    arc->list_of[frame] = list;
    arc->counts[list]++;
    timeline_record(&arc->lists[list], frame, 0);
    if (!tracked) {
        trim_ghosts(arc);
    }
}

static void expect(struct replacer *replacer, frame_id frame)
{
    timeline_expect(&arc_of(replacer)->lists[OFTEN], frame, 0);
}

static void set_evictable(struct replacer *replacer, frame_id frame, bool evictable)
{
    struct arc *const arc = arc_of(replacer);

    if (evictable) {
        timeline_restore(&arc->lists[arc->list_of[frame]], frame);
    }
}

static frame_id victim(struct replacer *replacer, page_id incoming)
{
    struct arc *const arc = arc_of(replacer);
    const struct ghost *const ghost = welcome(arc, incoming);
    const bool tie_goes = ghost != NULL && ghost->note == OFTEN;
    const bool from_once = incoming == PROVEN_PAGE || (tie_goes ? arc->counts[ONCE] >= arc->target
                                                                : arc->counts[ONCE] > arc->target);
    const frame_id frame = timeline_oldest(&arc->lists[from_once ? ONCE : OFTEN]);

    return frame != INVALID_FRAME ? frame : timeline_oldest(&arc->lists[from_once ? OFTEN : ONCE]);
}

static void forget(struct replacer *replacer, frame_id frame, page_id evicted)
{
    struct arc *const arc = arc_of(replacer);

    leave(arc, frame);
    if (evicted != INVALID_PAGE) {
        ghosts_add(&arc->ghosts, arc->list_of[frame], evicted, 0);
    }
}

/* Near the target the two lists take turns, so the one that is not next still gets half. */
static uint32_t next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit)
{
    struct arc *const arc = arc_of(replacer);
    const double excess = arc->counts[ONCE] - arc->target;
    const uint32_t share = excess >= limit || -excess >= limit ? limit : (limit + 1) / 2;
    const uint32_t count =
        timeline_list(&arc->lists[excess > 0 ? ONCE : OFTEN], victims, 0, share, NULL);

    return timeline_list(&arc->lists[excess > 0 ? OFTEN : ONCE], victims, count, limit, NULL);
}

static bool is_proven(const struct replacer *replacer, frame_id frame)
{
    return CONTAINER_OF(replacer, struct arc, base)->list_of[frame] == OFTEN;
}

const struct policy policy_arc = {
    .name = "arc",
    .create = create,
    .destroy = destroy,
    .record = record,
    .expect = expect,
    .set_evictable = set_evictable,
    .victim = victim,
    .forget = forget,
    .next_victims = next_victims,
    .is_proven = is_proven,
};
