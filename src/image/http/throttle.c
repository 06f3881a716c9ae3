#include "config.h"

#include "image/http/throttle.h"

#include "base/monotonic.h"

#define FIRST_BACK_OFF (20 * MILLISECOND)
#define LAST_BACK_OFF SECOND
#define MAX_DOUBLINGS 6
/* The window may pass a server's limit by one more after each of these. */
#define LIMIT_STEP_TIME SECOND
#define LIMIT_STEP_SUCCESSES 16

struct throttle throttle_create(uint32_t most, uint64_t timeout)
{
    return (struct throttle){.timeout = timeout, .most = most, .window = most};
}

/* It doubles after every two timeouts without a stall. */
static uint32_t silent_ceiling(const struct throttle *throttle, uint64_t now)
{
    const uint64_t periods = (now - throttle->ignored_at) / (2 * throttle->timeout);

    return throttle->silent_limit != 0
               ? min_u32(throttle->silent_limit << min_u32(periods, MAX_DOUBLINGS), throttle->most)
               : throttle->most;
}

void throttle_note_ignored(struct throttle *throttle, uint32_t others, uint64_t now)
{
    if (others > 0) {
        throttle->silent_limit = min_u32(others, silent_ceiling(throttle, now));
        throttle->ignored_at = now;
        throttle->window = min_u32(throttle->window, throttle->silent_limit);
    }
}

void throttle_note_accepted(struct throttle *throttle, uint32_t others)
{
    if (others >= throttle->silent_limit) {
        throttle->silent_limit = 0;
    }
}

void throttle_note_success(struct throttle *throttle, uint64_t started_at, uint64_t answered_at,
                           uint64_t now)
{
    throttle->slowest =
        max_u64(answered_at - started_at, throttle->slowest - throttle->slowest / 16);
    if (started_at <= throttle->crowded_at && throttle->limit_at < throttle->crowded_at) {
        throttle->limit = throttle->window;
        throttle->limit_at = throttle->crowded_at;
        throttle->successes = 0;
    }
    const uint64_t steps =
        (now - throttle->limit_at) / LIMIT_STEP_TIME + throttle->successes++ / LIMIT_STEP_SUCCESSES;
    const uint64_t ceiling = throttle->limit_at != 0 ? throttle->limit + steps : throttle->most;

    throttle->window =
        min_u32(min_u64(throttle->window + 1, ceiling), silent_ceiling(throttle, now));
}

void throttle_note_failure(struct throttle *throttle, uint32_t in_flight, bool crowded,
                           uint64_t now)
{
    throttle->window = clamp_u32(in_flight, 1, throttle->window);
    if (crowded) {
        throttle->crowded_at = now;
    }
}

/* Two tries fit into the time that a request waits, unless the server is known to be slower. */
uint64_t throttle_silence_limit(const struct throttle *throttle, uint32_t silences)
{
    const uint64_t first =
        max_u64(throttle->timeout / 3, min_u64(2 * throttle->slowest, throttle->timeout));

    return min_u64(first << min_u32(silences, 2), 2 * throttle->timeout);
}

uint64_t throttle_back_off(const struct throttle *throttle, uint32_t failures, uint64_t now)
{
    const uint64_t longest = min_u64(FIRST_BACK_OFF << min_u32(failures - 1, MAX_DOUBLINGS),
                                     min_u64(LAST_BACK_OFF, throttle->timeout / 4));

    return longest - mix_u64(now) % (longest / 4);
}
