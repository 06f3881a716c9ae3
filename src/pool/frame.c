#include "config.h"

#include "pool/frame.h"

#define TO(state) (1U << (state))

/* Where each state may lead, and why. */
static const unsigned transitions[FRAME_STATES] = {
    [FRAME_FREE] = TO(FRAME_LOADING)      /* a miss, or a prefetch */
                   | TO(FRAME_CLEAN),     /* a miss that overwrites all; latched, dirty at once */
    [FRAME_LOADING] = TO(FRAME_CLEAN)     /* the read succeeded */
                      | TO(FRAME_FAILED), /* it did not */
    [FRAME_FAILED] = TO(FRAME_FREE),      /* the last waiter has left */
    [FRAME_CLEAN] = TO(FRAME_DIRTY)       /* a change, or a failed sync or zeroing */
                    | TO(FRAME_LOADING)   /* the image has grown within its page */
                    | TO(FRAME_FREE),     /* evicted, deleted or zeroed */
    [FRAME_DIRTY] = TO(FRAME_WRITING)     /* claimed for a write */
                    | TO(FRAME_CLEAN)     /* zeroed while it is wired */
                    | TO(FRAME_FREE),     /* deleted or zeroed */
    [FRAME_WRITING] = TO(FRAME_CLEAN)     /* the write succeeded */
                      | TO(FRAME_DIRTY)   /* it did not */
                      | TO(FRAME_REDIRTIED), /* a change, or a failed sync */
    [FRAME_REDIRTIED] = TO(FRAME_DIRTY),     /* the write ended, either way */
};

void frame_set_state(struct frame *frame, enum frame_state state)
{
    const enum frame_state before = frame_state(frame);

    INVARIANT((transitions[before] & TO(state)) != 0);
    atomic_fetch_xor(&frame->word, (uint64_t)(before ^ state) << WORD_STATE_SHIFT);
}

bool frame_try_fence(struct frame *frame)
{
    uint64_t word = frame->word & ~WORD_PINS;

    return atomic_compare_exchange_strong(&frame->word, &word, word | WORD_FENCED);
}

bool frame_try_free(struct frame *frame)
{
    uint64_t word = frame->word & ~WORD_PINS;
    const uint64_t next = (uint64_t)(word_generation(word) + 1) << WORD_GENERATION_SHIFT;

    INVARIANT((transitions[word_state(word)] & TO(FRAME_FREE)) != 0);
    if (!atomic_compare_exchange_strong(&frame->word, &word, next)) {
        return false;
    }
    frame->written = frame->error = frame->wires = 0;
    frame->condemned = frame->committed = false;
    return true;
}
