#include "config.h"

#include "policy/timeline.h"

#include <errno.h>

#include "base/region.h"
#include "base/util.h"

/* A listing looks at no more than this many events for each slot that it could fill. */
#define LIST_REACH 4

enum place {
    PLACE_NONE,
    PLACE_LIST,
    PLACE_ASIDE,
    PLACE_HEAP
};

/* Event 0 stands for none, so that zeroed memory is an empty timeline. */
struct timeline_event {
    uint64_t time : 62;
    uint64_t place : 2;
    uint32_t older; /* in the heap: the event's position there */
    uint32_t newer;
};

static uint32_t event_of(const struct timeline *timeline, frame_id frame, uint32_t slot)
{
    return 1 + frame * timeline->slots + slot;
}

static frame_id owner_of(const struct timeline *timeline, uint32_t event)
{
    return (event - 1) / timeline->slots;
}

static int init_heap(struct timeline *timeline)
{
    return heap_init(&timeline->restored, timeline->event_count, &timeline->events->older,
                     sizeof *timeline->events / sizeof(uint32_t));
}

int timeline_init(struct timeline *timeline, const struct replacer *replacer, uint32_t frames,
                  uint32_t slots)
{
    *timeline = (struct timeline){.replacer = replacer, .slots = slots, .owns_events = true};
    if ((uint64_t)frames * slots >= UINT32_MAX) {
        return -ENOMEM;
    }
    timeline->event_count = 1 + frames * slots;
    timeline->events = region_create_huge(timeline->event_count, sizeof *timeline->events);
    return timeline->events != NULL ? init_heap(timeline) : -ENOMEM;
}

int timeline_init_beside(struct timeline *timeline, const struct timeline *first)
{
    *timeline = (struct timeline){
        .replacer = first->replacer,
        .events = first->events,
        .slots = first->slots,
        .event_count = first->event_count,
    };
    return init_heap(timeline);
}

void timeline_destroy(struct timeline *timeline)
{
    if (timeline->owns_events) {
        region_destroy(timeline->events, timeline->event_count, sizeof *timeline->events);
    }
    heap_destroy(&timeline->restored);
}

/* Where the event after this one is named, and likewise the one before. */
static uint32_t *newer_than(struct timeline *timeline, uint32_t index)
{
    return index != 0 ? &timeline->events[index].newer : &timeline->oldest;
}

static uint32_t *older_than(struct timeline *timeline, uint32_t index)
{
    return index != 0 ? &timeline->events[index].older : &timeline->newest;
}

static void detach(struct timeline *timeline, uint32_t index)
{
    struct timeline_event *const event = &timeline->events[index];

    if (event->place == PLACE_LIST) {
        *newer_than(timeline, event->older) = event->newer;
        *older_than(timeline, event->newer) = event->older;
    } else if (event->place == PLACE_HEAP) {
        heap_remove(&timeline->restored, index);
    }
    event->place = PLACE_NONE;
}

void timeline_record(struct timeline *timeline, frame_id frame, uint32_t slot)
{
    const uint32_t index = event_of(timeline, frame, slot);
    struct timeline_event *const events = timeline->events;

    detach(timeline, index);
    events[index] = (struct timeline_event){
        .time = ++timeline->now & (UINT64_MAX >> 2),
        .place = PLACE_LIST,
        .older = timeline->newest,
    };
    *newer_than(timeline, timeline->newest) = index;
    timeline->newest = index;
}

void timeline_expect(const struct timeline *timeline, frame_id frame, uint32_t slot)
{
    const struct timeline_event *const event = &timeline->events[event_of(timeline, frame, slot)];

    __builtin_prefetch(&timeline->events[event->older], 1);
    __builtin_prefetch(&timeline->events[event->newer], 1);
}

uint64_t timeline_age(const struct timeline *timeline, frame_id frame)
{
    return timeline->now - timeline->events[event_of(timeline, frame, 0)].time;
}

void timeline_erase(struct timeline *timeline, frame_id frame)
{
    for (uint32_t slot = 0; slot < timeline->slots; slot++) {
        detach(timeline, event_of(timeline, frame, slot));
    }
}

static void restore(struct timeline *timeline, uint32_t index)
{
    timeline->events[index].place = PLACE_HEAP;
    heap_add(&timeline->restored, (struct heap_entry){timeline->events[index].time, index});
}

void timeline_restore(struct timeline *timeline, frame_id frame)
{
    for (uint32_t slot = 0; slot < timeline->slots; slot++) {
        const uint32_t index = event_of(timeline, frame, slot);

        if (timeline->events[index].place == PLACE_ASIDE) {
            restore(timeline, index);
        }
    }
}

frame_id timeline_oldest(struct timeline *timeline)
{
    for (;;) {
        const uint32_t index =
            timeline->restored.count > 0 ? timeline->restored.entries[0].id : timeline->oldest;

        if (index == 0) {
            return INVALID_FRAME;
        }
        const frame_id frame = owner_of(timeline, index);
        if (replacer_is_evictable(timeline->replacer, frame)) {
            return frame;
        }
        detach(timeline, index);
        timeline->events[index].place = PLACE_ASIDE;
    }
}

static bool is_frames_oldest(const struct timeline *timeline, frame_id frame, uint32_t index)
{
    for (uint32_t slot = 0; slot < timeline->slots; slot++) {
        const struct timeline_event *const other =
            &timeline->events[event_of(timeline, frame, slot)];

        if (other->place != PLACE_NONE && other->time < timeline->events[index].time) {
            return false;
        }
    }
    return true;
}

uint32_t timeline_list(struct timeline *timeline, frame_id *frames, uint32_t count, uint32_t limit,
                       bool (*wanted)(const struct replacer *replacer, frame_id frame))
{
    const uint32_t heap_count = timeline->restored.count;
    uint64_t reach = (uint64_t)limit * timeline->slots * LIST_REACH;
    uint32_t in_list = 0;

    for (; count < limit && reach > 0; reach--) {
        uint32_t index = 0;

        if (timeline->restored.count > 0) {
            index = timeline->restored.entries[0].id;
            detach(timeline, index);
            timeline->events[index].place = PLACE_ASIDE; /* until the end of this call */
        } else if ((index = in_list = *newer_than(timeline, in_list)) == 0) {
            break;
        }
        const frame_id frame = owner_of(timeline, index);
        if (replacer_is_evictable(timeline->replacer, frame) &&
            is_frames_oldest(timeline, frame, index) &&
            (wanted == NULL || wanted(timeline->replacer, frame))) {
            frames[count++] = frame;
        }
    }
    while (timeline->restored.count < heap_count) {
        restore(timeline, timeline->restored.entries[timeline->restored.count].id);
    }
    return count;
}
