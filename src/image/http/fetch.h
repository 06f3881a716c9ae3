/*
 * One attempt at a range. It takes as many exchanges as it must: to follow redirects, to go back
 * from a target that has expired, to use renewed keys, and to get the rest of a range that was cut.
 */
#ifndef IMAGE_HTTP_FETCH_H
#define IMAGE_HTTP_FETCH_H

#include "image/http/exchange.h"

#define FETCH_MAX_REDIRECTS 5

/* The way to an object, which all of its fetches share. */
struct route {
    struct object object;
    struct client *client;
    struct version version;
    bool has_version;       /* the first fetch that succeeds sets it */
    struct address target;  /* where redirects last led to that version, or no address */
    struct origin provider; /* who last sent that version */
    uint64_t key_changes;   /* how often the AWS keys were renewed */
    uint64_t trusted_since; /* when a reused connection last fell silent, or 0 */
};

struct fetch {
    /* The caller sets these before each attempt. */
    struct byte_range range;
    const struct iovec *vector;
    uint64_t silence_limit;
    uint32_t failures; /* of earlier attempts */

    struct exchange exchange; /* the last one has the result */
    struct address address;
    uint64_t received;
    uint32_t pieces;
    uint32_t redirects;
    uint64_t key_changes;
    bool from_target;
    bool keys_renewed;
};

/* Starts an attempt of a fetch that is zeroed or has ended. False if that has ended already. */
bool fetch_start(struct fetch *fetch, struct route *route);

/*
 * For a fetch that client_next_ended has given, or that is past its exchange's deadline; code is as
 * for exchange_conclude. True if it goes on. Otherwise its answer is data only if the whole range
 * is in the vector, and never a redirect.
 */
bool fetch_continue(struct fetch *fetch, struct route *route, CURLcode code);

/* Ends it without a result. Accepts one that is zeroed or has ended. */
void fetch_abandon(struct fetch *fetch, struct route *route);

#endif
