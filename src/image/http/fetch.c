#include "config.h"

#include "image/http/fetch.h"

#include <errno.h>

#include "base/page.h"

/* From this many failures on, every other attempt asks the object's own URL for a new target. */
#define TARGET_FAILURES 2
/* How often a redirector may send a fetch to the wrong mirror, once the right one is gone. */
#define MIRROR_FAILURES 3
/* A server may cut a range into this many answers, and one more for each page. */
#define SPARE_PIECES 16

void fetch_abandon(struct fetch *fetch, struct route *route)
{
    exchange_clear(&fetch->exchange, route->client);
    address_clear(&fetch->address);
}

static bool run_out_of_memory(struct fetch *fetch)
{
    fetch->exchange.answer = (struct answer){0};
    answer_fail(&fetch->exchange.answer, OUTCOME_TRANSIENT, -ENOMEM, "out of memory");
    return false;
}

/* These return true if an exchange is under way, and otherwise leave the result in the answer. */

static bool ask(struct fetch *fetch, struct route *route)
{
    const struct question question = {
        .address = &fetch->address,
        .object = &route->object,
        .known = route->has_version ? &route->version : NULL,
        .range = {fetch->range.offset + fetch->received, fetch->range.length - fetch->received},
        .vector = fetch->vector,
        .skip = fetch->received,
        .silence_limit = fetch->silence_limit,
        .trusted_since = route->trusted_since,
        .owner = fetch,
    };

    exchange_clear(&fetch->exchange, route->client);
    fetch->key_changes = route->key_changes;
    return exchange_start(&fetch->exchange, route->client, &question) == 0 ||
           run_out_of_memory(fetch);
}

static bool set_out(struct fetch *fetch, struct route *route, bool from_target)
{
    exchange_clear(&fetch->exchange, route->client);
    fetch->from_target = from_target;
    fetch->redirects = 0;
    return address_copy(&fetch->address, from_target ? &route->target : &route->object.address) == 0
               ? ask(fetch, route)
               : run_out_of_memory(fetch);
}

static bool follow(struct fetch *fetch, struct route *route)
{
    struct answer *const answer = &fetch->exchange.answer;
    struct address next;
    const CURLUcode code =
        address_parse(&next, &fetch->address, answer_header(fetch->exchange.easy, "Location"), 0);

    if (code != CURLUE_OK) {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server redirects to something that is no http or https URL");
    } else if (address_is_secure(&fetch->address) && !address_is_secure(&next)) {
        answer_fail(
            answer, OUTCOME_REFUSED, -EPERM,
            "the server redirects from HTTPS down to HTTP, at %s; to accept that, mount the "
            "http:// URL itself",
            next.origin.text);
    } else if (++fetch->redirects > FETCH_MAX_REDIRECTS) {
        answer_fail(answer, OUTCOME_REFUSED, -ELOOP,
                    "there are more than %d redirects; mount the URL that they lead to",
                    FETCH_MAX_REDIRECTS);
    } else {
        exchange_clear(&fetch->exchange, route->client);
        address_clear(&fetch->address);
        fetch->address = next;
        return ask(fetch, route);
    }
    address_clear(&next);
    return false;
}

static void learn_route(const struct fetch *fetch, struct route *route)
{
    if (!route->has_version) {
        route->version = fetch->exchange.answer.version;
        route->has_version = true;
    }
    route->provider = fetch->address.origin;
    if (fetch->redirects > 0) {
        address_copy(&route->target, &fetch->address); /* without memory, there is no short cut */
    } else if (!fetch->from_target) {
        address_clear(&route->target);
    }
}

static bool take_piece(struct fetch *fetch, struct route *route)
{
    struct answer *const answer = &fetch->exchange.answer;

    learn_route(fetch, route);
    fetch->received += answer->length;
    if (fetch->received == fetch->range.length || route->version.bytes == 0) {
        return false;
    }
    if (++fetch->pieces > SPARE_PIECES + fetch->range.length / PAGE_BYTES) {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server sends only a few bytes of each range that it is asked for");
        return false;
    }
    return ask(fetch, route);
}

/* Another fetch may have renewed them since this one was signed. */
static bool has_newer_keys(const struct fetch *fetch, struct route *route)
{
    const long status = fetch->exchange.answer.status;

    if (fetch->keys_renewed || (status != 400 && status != 401 && status != 403)) {
        return false;
    }
    route->key_changes += aws_refresh(&route->object.aws);
    return fetch->key_changes != route->key_changes;
}

static bool get_around_refusal(struct fetch *fetch, struct route *route)
{
    if (fetch->from_target) {
        address_clear(&route->target);
    } else if (has_newer_keys(fetch, route)) {
        fetch->keys_renewed = true;
    } else {
        return false;
    }
    return set_out(fetch, route, false);
}

/* A validator means something only on the server that made it, so another's proves no change. */
static void doubt_mirror(struct fetch *fetch, const struct route *route)
{
    const bool has_hope = route->target.url != NULL || fetch->failures < MIRROR_FAILURES;

    answer_fail(&fetch->exchange.answer, has_hope ? OUTCOME_TRANSIENT : OUTCOME_REFUSED, -ESTALE,
                "its copy has another validator than that of %s, so the object may have changed; "
                "mount again to use it",
                route->provider.text);
}

static bool take_answer(struct fetch *fetch, struct route *route)
{
    const struct answer *const answer = &fetch->exchange.answer;

    switch (answer->outcome) {
    case OUTCOME_DATA:
        return take_piece(fetch, route);
    case OUTCOME_REDIRECT:
        return follow(fetch, route);
    case OUTCOME_REFUSED:
        return get_around_refusal(fetch, route);
    case OUTCOME_CHANGED:
        if (!address_is_at(&fetch->address, &route->provider)) {
            doubt_mirror(fetch, route);
        }
        return false;
    default:
        /* A firewall that has forgotten one idle connection has forgotten them all. */
        if (answer->silent && answer->reused) {
            route->trusted_since = monotonic_now();
        }
        return false;
    }
}

static bool end(struct fetch *fetch, struct route *route)
{
    struct answer *const answer = &fetch->exchange.answer;

    if (answer->outcome != OUTCOME_DATA && fetch->address.url != NULL &&
        !address_is_at(&fetch->address, &route->object.address.origin)) {
        const struct answer cause = *answer;

        answer_fail(answer, cause.outcome, cause.error, "redirected to %s: %s",
                    fetch->address.origin.text, cause.reason);
    }
    fetch_abandon(fetch, route);
    return false;
}

bool fetch_start(struct fetch *fetch, struct route *route)
{
    const bool asks_again = fetch->failures >= TARGET_FAILURES && fetch->failures % 2 == 0;

    fetch->received = fetch->pieces = 0;
    fetch->keys_renewed = false;
    return set_out(fetch, route, route->target.url != NULL && !asks_again) || end(fetch, route);
}

bool fetch_continue(struct fetch *fetch, struct route *route, CURLcode code)
{
    exchange_conclude(&fetch->exchange, code);
    return take_answer(fetch, route) || end(fetch, route);
}
