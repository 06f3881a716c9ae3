/*
 * A frame: the home of one page after another.
 *
 * A pin keeps a frame's identity, and the latch protects its bytes. Pins, state and two flags share
 * one atomic word with a generation number, so that a hit can pin a frame without the pool's lock
 * and know that it still holds the page that was looked up. Everything but the pins changes only
 * under that lock.
 */
#ifndef POOL_FRAME_H
#define POOL_FRAME_H

#include "base/latch.h"
#include "base/list.h"
#include "base/page.h"
#include "base/util.h"

/* frame.c has the table of transitions. The states from FRAME_CLEAN on hold valid data. */
enum frame_state {
    FRAME_FREE,
    FRAME_LOADING,
    FRAME_FAILED, /* its read failed; it is free once its waiters have seen the error */
    FRAME_CLEAN,
    FRAME_DIRTY,
    FRAME_WRITING,
    FRAME_REDIRTIED, /* being written, and changed again since */
    FRAME_STATES
};

#define WORD_PINS ((UINT64_C(1) << 27) - 1)
#define WORD_STATE_SHIFT 27
/* The replacer holds the frame back. Its last unpin takes the lock, to make it evictable again. */
#define WORD_PARKED (UINT64_C(1) << 30)
/* The page is about to be dropped, and takes no new pins or writes to the image. */
#define WORD_FENCED (UINT64_C(1) << 31)
#define WORD_GENERATION_SHIFT 32

/* The pool's own pins may go past this. */
#define MAX_PINS (WORD_PINS / 2)

struct frame {
    _Alignas(CACHE_LINE) _Atomic uint64_t word;
    _Atomic page_id page;
    struct latch latch;
    _Atomic uint32_t writer; /* thread_number() of the write guard's maker, or 0 */

    /* Under the pool's lock. */
    struct link link; /* in the one list that the frame belongs on, if any */
    /* Dirty: a stamp no later than its oldest unwritten change. Unread: the pool's turnover. */
    uint64_t since;
    /* The stamp at which its last write ended, or began if that write failed; 0 for none. */
    uint64_t written;
    uint16_t error;      /* errno of its last write, if that failed */
    _Atomic bool unread; /* prefetched and not yet used, so unknown to the replacer */
    bool condemned;      /* a victim that is evicted as soon as it has been written */
    bool committed;      /* one of the wires stays until pool_unwire */
    uint16_t wires;      /* that one, and one for each wiring under way that has reached the page */
};

_Static_assert(sizeof(struct frame) == CACHE_LINE, "a hit touches one line of the frame table");

static inline enum frame_state word_state(uint64_t word)
{
    return (enum frame_state)(word >> WORD_STATE_SHIFT & 7);
}

static inline uint32_t word_generation(uint64_t word)
{
    return (uint32_t)(word >> WORD_GENERATION_SHIFT);
}

static inline enum frame_state frame_state(const struct frame *frame)
{
    return word_state(frame->word);
}

static inline uint64_t frame_pins(const struct frame *frame)
{
    return frame->word & WORD_PINS;
}

static inline bool frame_is_fenced(const struct frame *frame)
{
    return (frame->word & WORD_FENCED) != 0;
}

static inline bool frame_is_parked(const struct frame *frame)
{
    return (frame->word & WORD_PARKED) != 0;
}

/* It stays in the pool, and is unknown to the replacer. */
static inline bool frame_is_wired(const struct frame *frame)
{
    return frame->wires > 0;
}

/* Without the lock. */
static inline bool frame_seems_unread(const struct frame *frame)
{
    return atomic_load_explicit(&frame->unread, memory_order_relaxed);
}

static inline bool frame_is_in_table(const struct frame *frame)
{
    return frame_state(frame) != FRAME_FREE && frame_state(frame) != FRAME_FAILED;
}

/* True until the image has the page's latest change. */
static inline bool frame_is_unwritten(const struct frame *frame)
{
    return frame_state(frame) >= FRAME_DIRTY;
}

static inline bool frame_is_in_flight(const struct frame *frame)
{
    return frame_state(frame) >= FRAME_WRITING;
}

static inline struct frame *frame_of(const struct link *link)
{
    return CONTAINER_OF(link, struct frame, link);
}

/* Pins the frame if it holds valid data of this page and is not fenced. Needs no lock. */
static inline bool frame_try_pin(struct frame *frame, page_id page)
{
    uint64_t word = frame->word;

    while (word_state(word) >= FRAME_CLEAN && (word & WORD_FENCED) == 0 &&
           (word & WORD_PINS) < MAX_PINS && frame->page == page) {
        if (atomic_compare_exchange_weak(&frame->word, &word, word + 1)) {
            return true;
        }
    }
    return false;
}

/* Drops a pin without the lock, unless it is the last pin of a parked frame. */
static inline bool frame_try_unpin(struct frame *frame)
{
    uint64_t word = atomic_load_explicit(&frame->word, memory_order_relaxed);

    while ((word & (WORD_PARKED | WORD_PINS)) != (WORD_PARKED | 1)) {
        if (atomic_compare_exchange_weak(&frame->word, &word, word - 1)) {
            return true;
        }
    }
    return false;
}

/* The rest need the pool's lock. */

void frame_set_state(struct frame *frame, enum frame_state state);

/* Sets WORD_FENCED if the frame has no pins. */
bool frame_try_fence(struct frame *frame);

/* Makes the frame free, forgets its past and starts its next generation, if it has no pins. */
bool frame_try_free(struct frame *frame);

#endif
