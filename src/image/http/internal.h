/* What the HTTP image's upper files share. After opening, it belongs to the scheduler's worker. */
#ifndef IMAGE_HTTP_INTERNAL_H
#define IMAGE_HTTP_INTERNAL_H

#include "base/list.h"
#include "base/pause.h"
#include "image/http/fetch.h"
#include "image/http/throttle.h"
#include "image/registry.h"

/* A fetch, and what has become of its attempts. */
struct retry {
    struct fetch fetch;
    uint32_t silences;
    uint64_t due; /* when the next attempt may start */
    /* When the last one started: */
    uint32_t others;    /* requests in flight */
    uint64_t successes; /* the health's */
};

/*
 * Whether the server works. A range that keeps failing does not show that it is away, so one byte
 * from elsewhere is asked for. While that fails too, nothing else is.
 */
struct health {
    struct retry probe;
    uint8_t byte;
    struct iovec vector;
    bool in_doubt; /* so a probe is wanted */
    bool probing;
    uint64_t successes;
    uint64_t good_offset; /* of the last range that succeeded */
    uint64_t away_since;  /* or 0 */
    uint64_t time_away;   /* in outages that have ended */
    long logged_cause;    /* of this outage, or 0 */
    struct log_limit outages;
};

struct http_image {
    struct image base;
    struct route route;
    const struct logger *logger;
    struct pause_watch watch; /* on while the server has work */
    struct throttle throttle;
    struct health health;
    uint64_t quiet_until; /* what the server has asked for with Retry-After */
    uint64_t launched_at; /* when a read was last sent */
    int final_error;      /* of all tasks from now on, or 0 */

    /* Each read is on one of these. */
    struct list waiting;
    struct list active;

    struct list failed_ranges;
    struct log_limit retries;
    struct log_limit refusals;
};

static inline struct http_image *http_image_of(struct image *image)
{
    return CONTAINER_OF(image, struct http_image, base);
}

static inline uint32_t http_in_flight(const struct http_image *image)
{
    return image->active.count + image->health.probing;
}

/* health.c: retries, and telling an absent server from a range that fails. */

/* As fetch_start, for one that does not count as in flight yet. */
bool retry_start(struct http_image *image, struct retry *retry);
/* For a transient failure that is no longer in flight. */
void retry_plan(struct http_image *image, struct retry *retry);

void health_note_success(struct http_image *image, const struct retry *retry);
/* Asks for a probe, outside this range if that can be. */
void health_doubt(struct http_image *image, struct byte_range range);
/* Starts a probe if one is due. Returns when one will be, or NEVER. */
uint64_t health_send(struct http_image *image);
/* For when the probe's attempt has ended, with anything but a change. */
void health_end_probe(struct http_image *image);
/* Gives up any probe, and takes the server as present, so that misses reach the image. */
void health_stop(struct http_image *image);
/* A clock that stands still while the server is away. */
uint64_t health_clock(const struct http_image *image);

/* probe.c: the first request, which finds the object's size and validator. */

int probe_object(struct http_image *image, struct failure *failure);

/* reads.c: the image's start, advance and cancel. */

void reads_start(struct image *base, struct image_task *task);
void reads_advance(struct image *base, int doorbell);
void reads_cancel(struct image *base);

#endif
