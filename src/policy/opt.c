/*
 * Belady's bound: evicts the page whose next use is furthest away. It must be told the future, and
 * counts on hearing of each access once and in order, so it serves only a replay.
 */
#include "config.h"

#include <stdlib.h>

#include "base/heap.h"
#include "base/region.h"
#include "base/util.h"
#include "policy/replacer.h"

struct opt_frame {
    uint64_t next_use;
    uint32_t position;
};

struct opt {
    struct replacer base;
    const uint64_t *next_use; /* of the access to come */
    struct opt_frame *frames;
    struct heap evictable; /* the furthest first */
};

static struct opt *opt_of(struct replacer *replacer)
{
    return CONTAINER_OF(replacer, struct opt, base);
}

static void destroy(struct replacer *replacer)
{
    struct opt *const opt = opt_of(replacer);

    heap_destroy(&opt->evictable);
    region_destroy(opt->frames, replacer->frames, sizeof *opt->frames);
    free(opt);
}

static struct replacer *create(const struct policy_config *config)
{
    struct opt *const opt = calloc(1, sizeof *opt);

    if (opt == NULL) {
        return NULL;
    }
    opt->base.frames = config->frames;
    opt->next_use = config->next_use;
    opt->frames = region_create(config->frames, sizeof *opt->frames);
    if (opt->frames == NULL || heap_init(&opt->evictable, config->frames, &opt->frames->position,
                                         sizeof *opt->frames / sizeof(uint32_t)) != 0) {
        destroy(&opt->base);
        return NULL;
    }
    return &opt->base;
}

static void set_evictable(struct replacer *replacer, frame_id frame, bool evictable)
{
    struct opt *const opt = opt_of(replacer);

    if (evictable) {
        heap_add(&opt->evictable, (struct heap_entry){~opt->frames[frame].next_use, frame});
    } else {
        heap_remove(&opt->evictable, frame);
    }
}

static void record(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind)
{
    struct opt *const opt = opt_of(replacer);

    (void)page;
    (void)kind;
    opt->frames[frame].next_use = *opt->next_use++;
    if (replacer_is_evictable(replacer, frame)) {
        set_evictable(replacer, frame, false);
        set_evictable(replacer, frame, true);
    }
}

static frame_id victim(struct replacer *replacer, page_id incoming)
{
    (void)incoming;
    return opt_of(replacer)->evictable.entries[0].id;
}

static void forget(struct replacer *replacer, frame_id frame, page_id evicted)
{
    (void)evicted;
    opt_of(replacer)->frames[frame].next_use = 0;
}

/* The top of the heap, which is roughly in order. */
static uint32_t next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit)
{
    const struct heap *const heap = &opt_of(replacer)->evictable;
    const uint32_t count = min_u32(limit, heap->count);

    for (uint32_t i = 0; i < count; i++) {
        victims[i] = heap->entries[i].id;
    }
    return count;
}

const struct policy policy_opt = {
    .name = "opt",
    .create = create,
    .destroy = destroy,
    .record = record,
    .set_evictable = set_evictable,
    .victim = victim,
    .forget = forget,
    .next_victims = next_victims,
};
