/*
 * Events in the order in which they happened, for policies that evict by age. Each frame owns a
 * fixed number of slots, each for one event.
 *
 * The search for the oldest event sets aside those of frames that are not evictable, so that it
 * passes each only once. When such a frame is evictable again, its events wait in a small heap:
 * they are older than all that were never set aside. Everything else takes constant time.
 */
#ifndef POLICY_TIMELINE_H
#define POLICY_TIMELINE_H

#include "base/heap.h"
#include "policy/replacer.h"

struct timeline_event;

struct timeline {
    const struct replacer *replacer; /* says which frames are evictable */
    struct timeline_event *events;
    bool owns_events;
    uint32_t oldest; /* of the events that were never set aside; events count from 1 */
    uint32_t newest;
    struct heap restored;
    uint32_t slots; /* for each frame */
    uint32_t event_count;
    uint64_t now;
};

int timeline_init(struct timeline *timeline, const struct replacer *replacer, uint32_t frames,
                  uint32_t slots);

/* A second timeline in the same memory, for a policy that has each frame on only one of them. */
int timeline_init_beside(struct timeline *timeline, const struct timeline *first);

/* Accepts a timeline that is all zeros, or whose timeline_init failed. */
void timeline_destroy(struct timeline *timeline);

/* Puts the newest event in a slot, in place of any that was there. */
void timeline_record(struct timeline *timeline, frame_id frame, uint32_t slot);

/* Starts fetching the memory that timeline_record will touch. */
void timeline_expect(const struct timeline *timeline, frame_id frame, uint32_t slot);

/* How many events were recorded after the one in the frame's first slot. */
uint64_t timeline_age(const struct timeline *timeline, frame_id frame);

/* Erases all of a frame's events. */
void timeline_erase(struct timeline *timeline, frame_id frame);

/* To be called when a frame has become evictable. */
void timeline_restore(struct timeline *timeline, frame_id frame);

/* The evictable frame with the oldest event, or INVALID_FRAME. */
frame_id timeline_oldest(struct timeline *timeline);

/* Appends evictable frames in the order of their oldest events, up to limit in all. */
uint32_t timeline_list(struct timeline *timeline, frame_id *frames, uint32_t count, uint32_t limit,
                       bool (*wanted)(const struct replacer *replacer, frame_id frame));

#endif
