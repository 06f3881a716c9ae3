/*
 * From tasks to fetches, and from answers to results.
 *
 * No read fails because the server is away. One does fail if it is refused, or if it has kept
 * failing for the length of the timeout while the server answered others.
 */
#include "config.h"

#include <errno.h>
#include <inttypes.h>

#include "image/http/failed.h"
#include "image/http/internal.h"

/* A read that has been in trouble this long no longer counts against the scheduler's depth. */
#define RESTING_AGE SECOND
/* Ranges that hang may fill a narrow window, so a new read passes it once in this time. */
#define OVERTAKE_INTERVAL (500 * MILLISECOND)

struct read {
    struct link link;
    struct image_task *task;
    struct retry retry;
    struct failed_range *origin; /* if it is a page of one */
    uint64_t arrived_at;
    uint64_t failing_since; /* on the health's clock */
    uint64_t successes;     /* the health's, at its last failure */
    bool resting;
};

static struct read *read_of(const struct link *link)
{
    return CONTAINER_OF(link, struct read, link);
}

/* Starts or stops the clock against which the server must make progress. */
static void update_expectation(struct http_image *image)
{
    const bool expects = image->waiting.count + image->active.count > 0 || image->health.in_doubt;

    if (expects && image->base.expected_since == 0) {
        pause_watch_hold(&image->watch);
        image->base.expected_since = monotonic_now();
    } else if (!expects && image->base.expected_since != 0) {
        image->base.expected_since = 0;
        pause_watch_release(&image->watch);
    }
}

static void note_progress(struct http_image *image, uint64_t when)
{
    if (image->base.expected_since != 0 && when > image->base.expected_since) {
        image->base.expected_since = when;
    }
}

/* For one that is on no list. */
static void finish(struct http_image *image, struct read *read, int result)
{
    struct image_task *const task = read->task;

    fetch_abandon(&read->retry.fetch, &image->route);
    if (read->origin != NULL) {
        failed_end_page(&image->failed_ranges, read->origin, result == 0);
    } else if (result != 0 && image->final_error == 0) {
        failed_add(&image->failed_ranges, read->retry.fetch.range);
    }
    free(read);
    update_expectation(image);
    task->done(task, result);
}

static void fail_all(struct http_image *image, int error)
{
    image->final_error = error;
    health_stop(image);
    for (const struct link *link;
         (link = list_pop(&image->active)) != NULL || (link = list_pop(&image->waiting)) != NULL;) {
        finish(image, read_of(link), error);
    }
    failed_clear(&image->failed_ranges);
    update_expectation(image);
}

static void give_up(struct http_image *image, struct read *read)
{
    const struct fetch *const fetch = &read->retry.fetch;

    if (read->origin == NULL) {
        log_limited(image->logger, &image->refusals, BC_LOG_ERROR,
                    "%s: cannot get %" PRIu64 " bytes at offset %" PRIu64 ": %s",
                    image->route.object.shown, fetch->range.length, fetch->range.offset,
                    fetch->exchange.answer.reason);
    }
    finish(image, read, -EIO);
}

static void try_again(struct http_image *image, struct read *read)
{
    const struct fetch *const fetch = &read->retry.fetch;
    const bool first = fetch->failures == 0;
    const bool others_succeed = !first && read->successes != image->health.successes;

    if (first) {
        read->failing_since = health_clock(image);
    }
    if (others_succeed && health_clock(image) - read->failing_since >= image->base.timeout) {
        give_up(image, read);
        return;
    }
    if (fetch->exchange.answer.silent || (!first && !others_succeed)) {
        health_doubt(image, fetch->range);
    }
    read->successes = image->health.successes;
    retry_plan(image, &read->retry);
    list_append(&image->waiting, &read->link);
}

/* For an active read whose attempt has ended, with anything but a change. */
static void end_attempt(struct http_image *image, struct read *read)
{
    const enum outcome outcome = read->retry.fetch.exchange.answer.outcome;

    list_remove(&image->active, &read->link);
    if (read->origin != NULL) {
        read->origin->in_flight--;
    }
    if (outcome == OUTCOME_DATA) {
        health_note_success(image, &read->retry);
        note_progress(image, monotonic_now());
        finish(image, read, 0);
    } else if (outcome == OUTCOME_REFUSED || read->origin != NULL) {
        give_up(image, read);
    } else {
        try_again(image, read);
    }
}

/* This may end all reads. */
static void take_result(struct http_image *image, struct fetch *fetch, CURLcode code)
{
    if (fetch_continue(fetch, &image->route, code)) {
        return;
    }
    if (fetch->exchange.answer.outcome == OUTCOME_CHANGED) {
        log_message(image->logger, BC_LOG_ERROR,
                    "%s: the object has changed: %s; what is not cached can no longer be read, so "
                    "mount it again",
                    image->route.object.shown, fetch->exchange.answer.reason);
        fail_all(image, -EIO);
    } else if (fetch == &image->health.probe.fetch) {
        health_end_probe(image);
    } else {
        end_attempt(image, CONTAINER_OF(fetch, struct read, retry.fetch));
    }
}

/* NEVER if it waits for something other than the time. */
static uint64_t due_time(const struct http_image *image, const struct read *read)
{
    const bool is_new = read->retry.fetch.failures == 0;
    const bool full = http_in_flight(image) >= image->throttle.window;

    if (http_in_flight(image) >= image->throttle.most || image_is_away(&image->base) ||
        ((full || image->health.in_doubt) && !is_new) ||
        (read->origin != NULL && !failed_has_room(read->origin))) {
        return NEVER;
    }
    return max_u64(full ? image->launched_at + OVERTAKE_INTERVAL : read->retry.due,
                   image->quiet_until);
}

/* False if the attempt has ended already. */
static bool launch(struct http_image *image, struct read *read, uint64_t now)
{
    const bool started = retry_start(image, &read->retry);

    image->launched_at = now;
    list_remove(&image->waiting, &read->link);
    list_append(&image->active, &read->link);
    if (read->origin != NULL) {
        read->origin->in_flight++;
    }
    return started;
}

/* Returns when the read next needs attention; 0 if the scheduler has been told something. */
static uint64_t tend(struct http_image *image, struct read *read, uint64_t now)
{
    const uint64_t due = due_time(image, read);

    if (read->origin != NULL && failed_is_hopeless(read->origin)) {
        list_remove(&image->waiting, &read->link);
        finish(image, read, -EIO);
        return 0;
    }
    if (due <= now) {
        if (launch(image, read, now)) {
            return NEVER;
        }
        end_attempt(image, read);
        return 0;
    }
    if (read->resting || image_is_away(&image->base) ||
        (read->retry.fetch.failures == 0 && read->origin == NULL)) {
        return due;
    }
    if (now < read->arrived_at + RESTING_AGE) {
        return min_u64(due, read->arrived_at + RESTING_AGE);
    }
    read->resting = true;
    read->task->resting(read->task);
    return 0;
}

static uint64_t send_due(struct http_image *image)
{
    uint64_t next = health_send(image);
    const uint64_t now = monotonic_now();
    const struct link *link = image->waiting.first;

    for (uint32_t turns = image->waiting.count; turns > 0; turns--) {
        struct read *const read = read_of(link);

        link = link->next;
        next = min_u64(next, tend(image, read, now));
    }
    return next;
}

/* The fetch in flight whose silence will matter first, or NULL. */
static struct fetch *most_silent(struct http_image *image)
{
    struct fetch *found = image->health.probing ? &image->health.probe.fetch : NULL;

    for (const struct link *link = image->active.first; link != NULL; link = link->next) {
        struct fetch *const fetch = &read_of(link)->retry.fetch;

        if (found == NULL ||
            exchange_deadline(&fetch->exchange) < exchange_deadline(&found->exchange)) {
            found = fetch;
        }
    }
    return found;
}

/* On a narrow link a range takes long. Bytes count only on a first attempt, which cannot recur. */
static void note_arrivals(struct http_image *image)
{
    for (const struct link *link = image->active.first; link != NULL; link = link->next) {
        const struct fetch *const fetch = &read_of(link)->retry.fetch;

        if (fetch->failures == 0 && fetch->exchange.heard_at != fetch->exchange.started_at) {
            note_progress(image, fetch->exchange.heard_at);
        }
    }
}

void reads_advance(struct image *base, int doorbell)
{
    struct http_image *const image = http_image_of(base);
    const uint64_t next = send_due(image);
    struct fetch *fetch = most_silent(image);
    CURLcode code = CURLE_OK;

    client_run(image->route.client, doorbell,
               min_u64(next, fetch != NULL ? exchange_deadline(&fetch->exchange) : NEVER));

    const uint64_t now = monotonic_now();
    note_arrivals(image);
    while ((fetch = client_next_ended(image->route.client, &code)) != NULL) {
        take_result(image, fetch, code);
    }
    while ((fetch = most_silent(image)) != NULL && exchange_deadline(&fetch->exchange) <= now) {
        take_result(image, fetch, CURLE_OPERATION_TIMEDOUT);
    }
    update_expectation(image);
}

/* Or 1 for a read that needs the server. */
static int result_at_once(const struct http_image *image, const struct image_task *task)
{
    switch (task->kind) {
    case IO_READ:
        return image->final_error != 0 ? image->final_error : 1;
    case IO_SYNC:
        return 0;
    case IO_SEEK_DATA:
    case IO_SEEK_HOLE:
        return -EOPNOTSUPP;
    default:
        return -EROFS;
    }
}

void reads_start(struct image *base, struct image_task *task)
{
    struct http_image *const image = http_image_of(base);
    const struct byte_range range = {task->offset, task->length};
    const int result = result_at_once(image, task);
    struct read *const read = result > 0 ? calloc(1, sizeof *read) : NULL;

    if (read == NULL) {
        task->done(task, result > 0 ? -ENOMEM : result);
        return;
    }
    read->task = task;
    read->retry.fetch.range = range;
    read->retry.fetch.vector = task->vector;
    read->origin = failed_claim(&image->failed_ranges, range);
    read->arrived_at = monotonic_now();
    list_append(&image->waiting, &read->link);
    update_expectation(image);
}

void reads_cancel(struct image *base)
{
    fail_all(http_image_of(base), -ECANCELED);
}
