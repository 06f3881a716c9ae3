#include "config.h"

#include <errno.h>
#include <inttypes.h>

#include "image/http/internal.h"

static void await_answer(struct route *route, struct fetch *fetch, uint64_t deadline)
{
    for (bool goes_on = true; goes_on;) {
        CURLcode code = CURLE_OPERATION_TIMEDOUT;

        client_run(route->client, -1, min_u64(exchange_deadline(&fetch->exchange), deadline));
        if (client_next_ended(route->client, &code) != NULL ||
            monotonic_now() >= min_u64(exchange_deadline(&fetch->exchange), deadline)) {
            goes_on = fetch_continue(fetch, route, code);
        }
    }
}

/* As for an NBD server, a wrong address is refused at once. A redirector may know other mirrors. */
static bool is_final(const struct fetch *fetch)
{
    const struct answer *const answer = &fetch->exchange.answer;

    return answer->outcome != OUTCOME_TRANSIENT || answer->untrusted ||
           (answer->unreachable && fetch->redirects == 0 && fetch->failures == 0);
}

static int give_up(const struct http_image *image, const struct answer *answer,
                   struct failure *failure)
{
    const char *const name = image->route.object.shown;

    if (answer->retry_after != 0) {
        return FAIL(failure, -EAGAIN,
                    "%s: %s, and asks for a pause of %" PRIu64
                    " s; try again then, or raise timeout",
                    name, answer->reason, answer->retry_after / SECOND);
    }
    return FAIL(failure, answer->error, "%s: %s; gave up after %g s, which timeout sets", name,
                answer->reason, (double)image->base.timeout / SECOND);
}

static int try_until(struct http_image *image, struct retry *probe, uint64_t deadline,
                     struct failure *failure)
{
    const struct answer *const answer = &probe->fetch.exchange.answer;
    struct answer telling = {0};

    for (;;) {
        if (retry_start(image, probe)) {
            await_answer(&image->route, &probe->fetch, deadline);
        }
        if (answer->outcome == OUTCOME_DATA) {
            health_note_success(image, probe);
            return 0;
        }
        if (is_final(&probe->fetch)) {
            return FAIL(failure, answer->error, "%s: %s", image->route.object.shown,
                        answer->reason);
        }
        /* The last attempt may only have been cut off by the deadline. */
        if (!answer->silent || telling.outcome == OUTCOME_PENDING) {
            telling = *answer;
        }
        retry_plan(image, probe);
        if (probe->due >= deadline || answer->retry_after >= image->base.timeout) {
            return give_up(image, &telling, failure);
        }
        for (uint64_t now; (now = monotonic_now()) < probe->due;) {
            monotonic_sleep(probe->due - now);
        }
    }
}

/* A signed URL is good for GET alone, so this is no HEAD. */
int probe_object(struct http_image *image, struct failure *failure)
{
    uint8_t bytes[2];
    const struct iovec vector = {bytes, sizeof bytes};
    struct retry probe = {.fetch = {.range = {0, 1}, .vector = &vector}};

    pause_watch_hold(&image->watch);

    const uint64_t deadline = monotonic_now() + image->base.timeout;
    int error = try_until(image, &probe, deadline, failure);

    /* BusyBox's httpd takes a range that ends at 0 for one without an end. */
    if (error != 0 && probe.fetch.exchange.answer.overran) {
        probe = (struct retry){.fetch = {.range = {0, sizeof bytes}, .vector = &vector}};
        error = try_until(image, &probe, deadline, failure);
    }
    pause_watch_release(&image->watch);
    image->throttle.window = image->throttle.most;
    return error;
}
