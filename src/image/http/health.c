#include "config.h"

#include "image/http/internal.h"

/* A mistaken Retry-After must not end the mount's use for a day. */
#define LONGEST_QUIET (60 * SECOND)

bool retry_start(struct http_image *image, struct retry *retry)
{
    retry->others = http_in_flight(image);
    retry->successes = image->health.successes;
    retry->fetch.silence_limit = throttle_silence_limit(&image->throttle, retry->silences);
    return fetch_start(&retry->fetch, &image->route);
}

void retry_plan(struct http_image *image, struct retry *retry)
{
    const struct answer *const answer = &retry->fetch.exchange.answer;
    const uint64_t now = monotonic_now();
    const uint64_t asked =
        now + min_u64(answer->retry_after, max_u64(image->base.timeout, LONGEST_QUIET));

    /* A range that keeps failing must not silence the others again and again. */
    if (retry->fetch.failures == 0 || retry == &image->health.probe) {
        image->quiet_until = max_u64(image->quiet_until, asked);
    }
    retry->fetch.failures++;
    retry->silences += answer->silent;
    retry->due =
        max_u64(asked, now + throttle_back_off(&image->throttle, retry->fetch.failures, now));
    throttle_note_failure(&image->throttle, http_in_flight(image), answer->crowded, now);
    if (answer->silent && answer->status == 0 && !answer->reused &&
        retry->successes != image->health.successes) {
        throttle_note_ignored(&image->throttle, retry->others, now);
    }
    log_limited(image->logger, &image->retries, BC_LOG_DEBUG, "%s: %s; trying again",
                image->route.object.shown, answer->reason);
}

uint64_t health_clock(const struct http_image *image)
{
    const struct health *const health = &image->health;

    return (health->away_since != 0 ? health->away_since : monotonic_now()) - health->time_away;
}

static void note_presence(struct http_image *image)
{
    struct health *const health = &image->health;

    health->successes++;
    health->in_doubt = false;
    if (health->away_since == 0) {
        return;
    }
    health->time_away += monotonic_now() - health->away_since;
    health->away_since = 0;
    image->base.reconnections++;
    image->base.connection = IMAGE_CONNECTED;
    if (health->logged_cause != 0) {
        health->logged_cause = 0;
        log_message(image->logger, BC_LOG_INFO, "%s: the server answers again",
                    image->route.object.shown);
    }
}

static void note_absence(struct http_image *image, const struct answer *answer)
{
    struct health *const health = &image->health;
    const long cause = answer->status != 0 ? answer->status : answer->error;

    if (health->away_since == 0) {
        health->away_since = monotonic_now();
    }
    image->base.connection = answer->silent ? IMAGE_STALLED : IMAGE_RECONNECTING;
    if (cause != health->logged_cause &&
        log_limited(image->logger, &health->outages, BC_LOG_WARN, "%s: %s; still trying",
                    image->route.object.shown, answer->reason)) {
        health->logged_cause = cause;
    }
}

void health_note_success(struct http_image *image, const struct retry *retry)
{
    const struct fetch *const fetch = &retry->fetch;

    if (!fetch->exchange.answer.reused) {
        throttle_note_accepted(&image->throttle, retry->others);
    }
    throttle_note_success(&image->throttle, fetch->exchange.started_at, fetch->exchange.answered_at,
                          monotonic_now());
    image->health.good_offset = fetch->range.offset;
    note_presence(image);
}

void health_doubt(struct http_image *image, struct byte_range range)
{
    struct health *const health = &image->health;
    uint64_t offset = health->good_offset;

    if (offset - range.offset < range.length) {
        offset = range.offset > 0 ? 0 : image->base.bytes - 1;
    }
    if (!health->in_doubt && !health->probing) {
        health->vector = (struct iovec){&health->byte, 1};
        health->probe = (struct retry){.fetch = {.range = {offset, 1}, .vector = &health->vector}};
    }
    health->in_doubt = true;
}

uint64_t health_send(struct http_image *image)
{
    struct health *const health = &image->health;
    const uint64_t due = max_u64(health->probe.due, image->quiet_until);

    if (!health->in_doubt || health->probing || http_in_flight(image) >= image->throttle.window) {
        return NEVER;
    }
    if (due > monotonic_now()) {
        return due;
    }
    health->probing = retry_start(image, &health->probe);
    if (!health->probing) {
        health_end_probe(image);
    }
    return health->probing ? NEVER : 0;
}

void health_end_probe(struct http_image *image)
{
    struct health *const health = &image->health;
    const struct answer *const answer = &health->probe.fetch.exchange.answer;

    health->probing = false;
    if (answer->outcome == OUTCOME_DATA) {
        health_note_success(image, &health->probe);
    } else if (answer->outcome == OUTCOME_REFUSED) {
        note_presence(image); /* the reads will get their own refusals */
    } else {
        retry_plan(image, &health->probe);
        if (health->successes == health->probe.successes) {
            note_absence(image, answer);
        }
    }
}

void health_stop(struct http_image *image)
{
    struct health *const health = &image->health;

    fetch_abandon(&health->probe.fetch, &image->route);
    health->in_doubt = health->probing = false;
    health->away_since = 0;
    image->base.connection = IMAGE_CONNECTED;
}
