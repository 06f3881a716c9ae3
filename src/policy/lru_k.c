/*
 * LRU-K: evicts the frame whose K-th most recent use is oldest. Frames with fewer than K uses go
 * first, in the order of their first use.
 *
 * Only a frame's last K uses are kept, so the oldest use on record is the oldest K-th one. That
 * makes a use cost constant time, with no heap to reorder.
 */
#include "config.h"

#include <stdlib.h>

#include "base/region.h"
#include "base/util.h"
#include "policy/timeline.h"

struct lru_k {
    struct replacer base;
    struct timeline first_uses; /* of the frames with fewer than K */
    struct timeline last_uses;  /* up to K of every frame */
    uint8_t *uses;              /* counts up to K, and from then on cycles through [K, 2K) */
    uint32_t k;
};

_Static_assert(2 * REPLACER_MAX_K <= UINT8_MAX, "uses must fit");

static struct lru_k *lru_k_of(const struct replacer *replacer)
{
    return CONTAINER_OF(replacer, struct lru_k, base);
}

static void destroy(struct replacer *replacer)
{
    struct lru_k *const lru = lru_k_of(replacer);

    timeline_destroy(&lru->first_uses);
    timeline_destroy(&lru->last_uses);
    region_destroy(lru->uses, replacer->frames, sizeof *lru->uses);
    free(lru);
}

static struct replacer *create(const struct policy_config *config)
{
    const uint32_t frames = config->frames;
    struct lru_k *const lru = calloc(1, sizeof *lru);

    if (lru == NULL) {
        return NULL;
    }
    lru->base.frames = frames;
    lru->k = config->k;
    lru->uses = region_create(frames, sizeof *lru->uses);
    if (lru->uses == NULL || timeline_init(&lru->first_uses, &lru->base, frames, 1) != 0 ||
        timeline_init(&lru->last_uses, &lru->base, frames, lru->k) != 0) {
        destroy(&lru->base);
        return NULL;
    }
    return &lru->base;
}

/* The slot of a frame's next use, which is that of its oldest once it has K. */
static uint32_t next_slot(const struct lru_k *lru, frame_id frame)
{
    const uint32_t uses = lru->uses[frame];

    return uses < lru->k ? uses : uses - lru->k;
}

static void expect(struct replacer *replacer, frame_id frame)
{
    const struct lru_k *const lru = lru_k_of(replacer);

    timeline_expect(&lru->last_uses, frame, next_slot(lru, frame));
}

static void add_use(struct lru_k *lru, frame_id frame)
{
    const uint32_t before = lru->uses[frame];

    timeline_record(&lru->last_uses, frame, next_slot(lru, frame));
    lru->uses[frame] = (uint8_t)(before + 1 < 2 * lru->k ? before + 1 : lru->k);
    if (before + 1 == lru->k) {
        timeline_erase(&lru->first_uses, frame);
    } else if (before == 0) {
        timeline_record(&lru->first_uses, frame, 0);
    }
}

static void record(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind)
{
    struct lru_k *const lru = lru_k_of(replacer);

    (void)page;
    for (uint32_t uses = kind == ACCESS_PROVEN ? lru->k : 1; uses > 0; uses--) {
        add_use(lru, frame);
    }
}

static void set_evictable(struct replacer *replacer, frame_id frame, bool evictable)
{
    struct lru_k *const lru = lru_k_of(replacer);

    if (evictable) {
        timeline_restore(&lru->first_uses, frame);
        timeline_restore(&lru->last_uses, frame);
    }
}

static frame_id victim(struct replacer *replacer, page_id incoming)
{
    struct lru_k *const lru = lru_k_of(replacer);
    const frame_id frame = timeline_oldest(&lru->first_uses);

    (void)incoming;
    return frame != INVALID_FRAME ? frame : timeline_oldest(&lru->last_uses);
}

static void forget(struct replacer *replacer, frame_id frame, page_id evicted)
{
    struct lru_k *const lru = lru_k_of(replacer);

    (void)evicted;
    timeline_erase(&lru->first_uses, frame);
    timeline_erase(&lru->last_uses, frame);
    lru->uses[frame] = 0;
}

static bool has_k_uses(const struct replacer *replacer, frame_id frame)
{
    const struct lru_k *const lru = lru_k_of(replacer);

    return lru->uses[frame] >= lru->k;
}

static uint32_t next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit)
{
    struct lru_k *const lru = lru_k_of(replacer);
    const uint32_t count = timeline_list(&lru->first_uses, victims, 0, limit, NULL);

    return timeline_list(&lru->last_uses, victims, count, limit, has_k_uses);
}

const struct policy policy_lru_k = {
    .name = "lru-k",
    .create = create,
    .destroy = destroy,
    .record = record,
    .expect = expect,
    .set_evictable = set_evictable,
    .victim = victim,
    .forget = forget,
    .next_victims = next_victims,
    .is_proven = has_k_uses,
};
