/* LRU: evicts the evictable frame that was used longest ago. */
#include "config.h"

#include <stdlib.h>

#include "base/util.h"
#include "policy/timeline.h"

struct lru {
    struct replacer base;
    struct timeline last_uses;
};

static struct timeline *last_uses(struct replacer *replacer)
{
    return &CONTAINER_OF(replacer, struct lru, base)->last_uses;
}

static void destroy(struct replacer *replacer)
{
    timeline_destroy(last_uses(replacer));
    free(CONTAINER_OF(replacer, struct lru, base));
}

static struct replacer *create(const struct policy_config *config)
{
    const uint32_t frames = config->frames;
    struct lru *const lru = calloc(1, sizeof *lru);

    if (lru == NULL) {
        return NULL;
    }
    if (timeline_init(&lru->last_uses, &lru->base, frames, 1) != 0) {
        destroy(&lru->base);
        return NULL;
    }
    return &lru->base;
}

static void record(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind)
{
    (void)page;
    (void)kind;
    timeline_record(last_uses(replacer), frame, 0);
}

static void expect(struct replacer *replacer, frame_id frame)
{
    timeline_expect(last_uses(replacer), frame, 0);
}

static void set_evictable(struct replacer *replacer, frame_id frame, bool evictable)
{
    if (evictable) {
        timeline_restore(last_uses(replacer), frame);
    }
}

static frame_id victim(struct replacer *replacer, page_id incoming)
{
    (void)incoming;
    return timeline_oldest(last_uses(replacer));
}

static void forget(struct replacer *replacer, frame_id frame, page_id evicted)
{
    (void)evicted;
    timeline_erase(last_uses(replacer), frame);
}

static uint32_t next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit)
{
    return timeline_list(last_uses(replacer), victims, 0, limit, NULL);
}

const struct policy policy_lru = {
    .name = "lru",
    .create = create,
    .destroy = destroy,
    .record = record,
    .expect = expect,
    .set_evictable = set_evictable,
    .victim = victim,
    .forget = forget,
    .next_victims = next_victims,
};
