#include "config.h"

#include "policy/timeline.h"

#include <errno.h>

#include "base/region.h"
#include "base/util.h"

/* A listing looks at no more than this many events for each slot that it could fill. */
#define LIST_REACH 4

enum place {
    PLACE_NONE,
    PLACE_RING,
    PLACE_ASIDE,
    PLACE_HEAP
};

/* Event 0 is the head of the ring, so that zeroed memory is an empty timeline. */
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

int timeline_init(struct timeline *timeline, const struct replacer *replacer, uint32_t frames,
                  uint32_t slots)
{
    *timeline = (struct timeline){.replacer = replacer, .slots = slots};
    if ((uint64_t)frames * slots >= UINT32_MAX) {
        return -ENOMEM;
    }
    timeline->event_count = 1 + frames * slots;
    timeline->events = region_create_huge(timeline->event_count, sizeof *timeline->events);
    timeline->heap = region_create(timeline->event_count, sizeof *timeline->heap);
    return timeline->events != NULL && timeline->heap != NULL ? 0 : -ENOMEM;
}

void timeline_destroy(struct timeline *timeline)
{
    region_destroy(timeline->events, timeline->event_count, sizeof *timeline->events);
    region_destroy(timeline->heap, timeline->event_count, sizeof *timeline->heap);
}

static uint64_t heap_time(const struct timeline *timeline, uint64_t position)
{
    return timeline->events[timeline->heap[position]].time;
}

static void heap_put(struct timeline *timeline, uint32_t position, uint32_t event)
{
    timeline->heap[position] = event;
    timeline->events[event].older = position;
}

/* Fills the hole at position with event, moving the hole up or down until the order holds. */
static void heap_settle(struct timeline *timeline, uint32_t position, uint32_t event)
{
    const uint64_t time = timeline->events[event].time;

    while (position > 0 && heap_time(timeline, (position - 1) / 2) > time) {
        heap_put(timeline, position, timeline->heap[(position - 1) / 2]);
        position = (position - 1) / 2;
    }
    for (uint64_t child; (child = 2 * (uint64_t)position + 1) < timeline->heap_count;) {
        child += child + 1 < timeline->heap_count &&
                 heap_time(timeline, child + 1) < heap_time(timeline, child);
        if (heap_time(timeline, child) > time) {
            break;
        }
        heap_put(timeline, position, timeline->heap[child]);
        position = (uint32_t)child;
    }
    heap_put(timeline, position, event);
}

static void detach(struct timeline *timeline, uint32_t index)
{
    struct timeline_event *const event = &timeline->events[index];

    if (event->place == PLACE_RING) {
        timeline->events[event->older].newer = event->newer;
        timeline->events[event->newer].older = event->older;
    } else if (event->place == PLACE_HEAP && event->older != --timeline->heap_count) {
        heap_settle(timeline, event->older, timeline->heap[timeline->heap_count]);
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
        .place = PLACE_RING,
        .older = events[0].older,
    };
    events[events[0].older].newer = index;
    events[0].older = index;
}

void timeline_expect(const struct timeline *timeline, frame_id frame, uint32_t slot)
{
    const struct timeline_event *const event = &timeline->events[event_of(timeline, frame, slot)];

    __builtin_prefetch(&timeline->events[event->older], 1);
    __builtin_prefetch(&timeline->events[event->newer], 1);
}

void timeline_erase(struct timeline *timeline, frame_id frame)
{
    for (uint32_t slot = 0; slot < timeline->slots; slot++) {
        detach(timeline, event_of(timeline, frame, slot));
    }
}

static void heap_add(struct timeline *timeline, uint32_t index)
{
    timeline->events[index].place = PLACE_HEAP;
    heap_settle(timeline, timeline->heap_count++, index);
}

void timeline_restore(struct timeline *timeline, frame_id frame)
{
    for (uint32_t slot = 0; slot < timeline->slots; slot++) {
        const uint32_t index = event_of(timeline, frame, slot);

        if (timeline->events[index].place == PLACE_ASIDE) {
            heap_add(timeline, index);
        }
    }
}

frame_id timeline_oldest(struct timeline *timeline)
{
    for (;;) {
        const uint32_t index =
            timeline->heap_count > 0 ? timeline->heap[0] : timeline->events[0].newer;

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
    const uint32_t heap_count = timeline->heap_count;
    uint64_t reach = (uint64_t)limit * timeline->slots * LIST_REACH;
    uint32_t in_ring = 0;

    for (; count < limit && reach > 0; reach--) {
        uint32_t index = 0;

        if (timeline->heap_count > 0) {
            /* As in heapsort, what is taken off the heap is kept just past its end. */
            index = timeline->heap[0];
            detach(timeline, index);
            timeline->events[index].place = PLACE_ASIDE;
            timeline->heap[timeline->heap_count] = index;
        } else if ((index = in_ring = timeline->events[in_ring].newer) == 0) {
            break;
        }
        const frame_id frame = owner_of(timeline, index);
        if (replacer_is_evictable(timeline->replacer, frame) &&
            is_frames_oldest(timeline, frame, index) &&
            (wanted == NULL || wanted(timeline->replacer, frame))) {
            frames[count++] = frame;
        }
    }
    while (timeline->heap_count < heap_count) {
        heap_add(timeline, timeline->heap[timeline->heap_count]);
    }
    return count;
}
