#include "config.h"

#include "sched/link.h"

#include "base/monotonic.h"

#define DELAY_PERIOD (10 * SECOND)
#define MIN_RATE_PERIOD (200 * MILLISECOND)
/* What scheduling alone can add to a delay. A window covers at least this much more than one. */
#define JITTER (3 * MILLISECOND)
/* Requests that take this long are stuck, and should not hold up the others for ever. */
#define STUCK_TIME (2 * SECOND)
#define PROBE_PAGES 2
#define MIN_WINDOW (64 * KIB)
#define FIRST_WINDOW (2 * MIB)

static uint64_t bytes_in(uint64_t rate, uint64_t time)
{
    return (uint64_t)((double)rate * (double)time / (double)SECOND);
}

/* Twice the bandwidth-delay product: a miss then queues for one round trip at most. */
static uint64_t window_of(const struct link_model *link)
{
    const uint64_t window = bytes_in(link->rate, link->delay + max_u64(link->delay, JITTER));

    /* Until a queue has formed, the rate shows only how much was asked of the link. */
    return link->saturated ? max_u64(window, MIN_WINDOW) : max_u64(2 * window, FIRST_WINDOW);
}

uint32_t link_allowance(const struct link_model *link, uint64_t now)
{
    const uint64_t window = window_of(link);

    if (link->delay < STORE_FAR_DELAY) {
        return STORE_MAX_RUN;
    }
    if (link->paced > 0 && now < link->ended_at + STUCK_TIME + 2 * link->delay &&
        (!link->probed || link->paced >= window)) {
        return 0;
    }
    /* A standing queue hides the true delay, so once in a period it is drained. */
    return link->probed ? clamp_u32(window / 4 / PAGE_BYTES, 1, STORE_MAX_RUN) : PROBE_PAGES;
}

struct link_sample link_send(struct link_model *link, uint64_t bytes, bool paced, uint64_t now)
{
    const bool alone = link->paced == 0;

    if (alone) {
        link->ended_at = now;
    }
    link->paced += paced ? bytes : 0;
    return (struct link_sample){
        .bytes = bytes,
        .sent_at = now,
        .delivered = link->delivered,
        .paced = paced,
        .probe = alone && bytes <= PROBE_PAGES * PAGE_BYTES,
        .fills_window = link->paced >= window_of(link),
    };
}

static void note_delay(struct link_model *link, uint64_t delay, bool probe, uint64_t now)
{
    if (link->delay == 0 || now > link->period_start + DELAY_PERIOD) {
        link->delay = link->delay != 0 ? link->period_delay : delay;
        link->period_delay = delay;
        link->period_start = now;
        link->probed = false;
    }
    link->delay = min_u64(link->delay, delay);
    link->period_delay = min_u64(link->period_delay, delay);
    link->probed |= probe;
}

static void note_rate(struct link_model *link, const struct link_sample *sample, uint64_t elapsed,
                      uint64_t now)
{
    const uint64_t rate =
        (uint64_t)((double)(link->delivered - sample->delivered) * SECOND / (double)elapsed);
    const bool queued = elapsed > link->delay + max_u64(link->delay / 2, JITTER);

    /* A lower rate counts only if more was on offer. */
    if (sample->fills_window) {
        link->next_rate = max_u64(link->next_rate, rate);
    }
    if (rate >= link->rate ||
        (sample->fills_window &&
         now > link->rate_since + max_u64(10 * link->delay, MIN_RATE_PERIOD))) {
        link->rate = max_u64(rate, link->next_rate);
        link->rate_since = now;
        link->next_rate = 0;
        link->saturated = queued && link->delivered - sample->delivered >= MIN_WINDOW;
    }
}

void link_end(struct link_model *link, struct link_sample *sample, bool succeeded, uint64_t now)
{
    if (sample->bytes == 0) {
        return;
    }
    link->paced -= sample->paced ? sample->bytes : 0;
    link->ended_at = now;
    if (succeeded) {
        const uint64_t elapsed = max_u64(now, sample->sent_at + 1) - sample->sent_at;

        link->delivered += sample->bytes;
        note_delay(link, elapsed, sample->probe, now);
        note_rate(link, sample, elapsed, now);
    }
    sample->bytes = 0;
}

struct store_link link_describe(const struct link_model *link)
{
    return (struct store_link){link->delay, link->rate, window_of(link), link->saturated, false};
}
