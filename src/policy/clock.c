/*
 * Clock. Using or unpinning a frame sets its reference flag. The hand moves only during eviction:
 * it clears set flags as it passes, takes the first evictable frame whose flag is clear, and stops
 * just after it.
 */
#include "config.h"

#include <stdlib.h>

#include "base/bitset.h"
#include "base/region.h"
#include "base/util.h"
#include "policy/replacer.h"

/* A forecast looks at no more than this many frames for each victim that it is asked for. */
#define FORECAST_REACH 8

struct clock {
    struct replacer base;
    struct bitset evictable; /* lets the hand leap over the other frames */
    bool *referenced;
    frame_id hand;
};

static struct clock *clock_of(struct replacer *replacer)
{
    return CONTAINER_OF(replacer, struct clock, base);
}

static void destroy(struct replacer *replacer)
{
    struct clock *const clock = clock_of(replacer);

    bitset_destroy(&clock->evictable);
    region_destroy(clock->referenced, replacer->frames, sizeof *clock->referenced);
    free(clock);
}

static struct replacer *create(const struct policy_config *config)
{
    const uint32_t frames = config->frames;
    struct clock *const clock = calloc(1, sizeof *clock);

    if (clock == NULL) {
        return NULL;
    }
    clock->base.frames = frames;
    clock->referenced = region_create(frames, sizeof *clock->referenced);
    if (clock->referenced == NULL || bitset_init(&clock->evictable, frames) != 0) {
        destroy(&clock->base);
        return NULL;
    }
    return &clock->base;
}

static void record(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind)
{
    (void)page;
    (void)kind;
    clock_of(replacer)->referenced[frame] = true;
}

static void set_evictable(struct replacer *replacer, frame_id frame, bool evictable)
{
    struct clock *const clock = clock_of(replacer);

    if (evictable) {
        bitset_add(&clock->evictable, frame);
        clock->referenced[frame] = true;
    } else {
        bitset_remove(&clock->evictable, frame);
    }
}

/* Moves a hand past the next evictable frame, and returns that frame. */
static frame_id advance(const struct clock *clock, frame_id *hand)
{
    frame_id frame = bitset_next(&clock->evictable, *hand);

    if (frame == BITSET_NONE) {
        frame = bitset_next(&clock->evictable, 0);
    }
    *hand = frame + 1;
    return frame;
}

static frame_id victim(struct replacer *replacer, page_id incoming)
{
    struct clock *const clock = clock_of(replacer);

    (void)incoming;
    for (;;) {
        const frame_id frame = advance(clock, &clock->hand);

        if (!clock->referenced[frame]) {
            return frame;
        }
        clock->referenced[frame] = false;
    }
}

static void forget(struct replacer *replacer, frame_id frame, page_id evicted)
{
    (void)evicted;
    clock_of(replacer)->referenced[frame] = false;
}

static uint32_t next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit)
{
    const struct clock *const clock = clock_of(replacer);
    const uint32_t reach = min_u32((uint64_t)limit * FORECAST_REACH, replacer_size(replacer));
    uint32_t count = 0;

    /* Frames with a clear flag go in the hand's first turn, and the others in its second. */
    for (int turn = 0; turn < 2; turn++) {
        frame_id hand = clock->hand;

        for (uint32_t step = 0; step < reach && count < limit; step++) {
            const frame_id frame = advance(clock, &hand);

            if (clock->referenced[frame] == (turn == 1)) {
                victims[count++] = frame;
            }
        }
    }
    return count;
}

const struct policy policy_clock = {
    .name = "clock",
    .create = create,
    .destroy = destroy,
    .record = record,
    .set_evictable = set_evictable,
    .victim = victim,
    .forget = forget,
    .next_victims = next_victims,
};
