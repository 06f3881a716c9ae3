/*
 * Wires, which keep a page in the pool. A wiring puts one on each page of its range in turn. At the
 * end it commits them or takes them all back, so wirings that overlap need not know of each other.
 */
#ifndef POOL_WIRE_H
#define POOL_WIRE_H

#include "pool/internal.h"

struct wiring {
    struct link link;
    uint64_t owner;
    page_id first;
    page_id next; /* the pages before this one have its wire */
    page_id end;
    bool busy; /* a call is working on it, and may have given up the lock */
};

int wire_create(struct bc_pool *pool);
void wire_destroy(struct bc_pool *pool);
void wire_check(const struct bc_pool *pool);

/* The owner's wiring under way, or NULL. */
struct wiring *wire_find(const struct bc_pool *pool, uint64_t owner);
/* NULL if there is no room for another. */
struct wiring *wire_begin(struct bc_pool *pool, uint64_t owner, page_id first, uint64_t count);
/* How many pages will be wired in all once it has reached its end. */
uint64_t wire_forecast(const struct bc_pool *pool, const struct wiring *wiring);
/* Wires the valid frame of its next page. False at the limit. */
bool wire_advance(struct bc_pool *pool, struct wiring *wiring, struct frame *frame);
/* Frees a wiring. Only one that has reached its end can be committed. */
void wire_end(struct bc_pool *pool, struct wiring *wiring, bool commit);

/* Takes the committed wires off a range. */
void wire_release(struct bc_pool *pool, page_id first, uint64_t count);

/* Takes all wires off a frame whose load has failed. A wiring that had it will ask for it again. */
void wire_lose(struct bc_pool *pool, struct frame *frame);

/* Appends the wired frames to so many ranks, and returns the new number. */
uint32_t wire_list(const struct bc_pool *pool, struct ranked *ranks, uint32_t count);

#endif
