/* One request for a range, and its answer. The body goes straight into the caller's buffers. */
#ifndef IMAGE_HTTP_EXCHANGE_H
#define IMAGE_HTTP_EXCHANGE_H

#include <sys/uio.h>

#include "image/http/answer.h"
#include "image/http/client.h"
#include "image/http/object.h"

#define EXCHANGE_MAX_HEADER_BYTES (64 * KIB)
/* Of an error or a redirect. Reading it to its end keeps the connection. */
#define EXCHANGE_MAX_OTHER_BYTES (64 * KIB)

/* What it points to must last until exchange_clear. */
struct question {
    const struct address *address;
    const struct object *object; /* whose credentials go along, if the address is at its origin */
    const struct version *known; /* or NULL */
    struct byte_range range;
    const struct iovec *vector;
    uint64_t skip;          /* bytes of the vector that come before the range */
    uint64_t silence_limit; /* how long it may take to get the next page */
    uint64_t trusted_since; /* connections from before this are closed instead of reused */
    void *owner;            /* for client_next_ended */
};

struct exchange {
    struct question question;
    CURL *easy; /* NULL once it is cleared */
    struct curl_slist *headers;
    struct answer answer;
    uint64_t started_at;
    uint64_t answered_at; /* when the body began, or 0 */
    uint64_t heard_at;    /* the start, or the last time that it got another page of data */
    uint64_t header_bytes;
    uint64_t body_bytes;
    char excerpt[1024]; /* the start of a body that is not data */
    char curl_error[CURL_ERROR_SIZE];
};

/* The exchange must not move, and exchange_clear must follow, whatever the result. */
int exchange_start(struct exchange *exchange, struct client *client,
                   const struct question *question);

/*
 * Completes the answer. Unless that is then data, the buffers may hold anything. code is libcurl's
 * result, or CURLE_OPERATION_TIMEDOUT for a transfer that is being given up.
 */
void exchange_conclude(struct exchange *exchange, CURLcode code);

/* Ends the transfer, and leaves the answer. Accepts one that is zeroed or cleared. */
void exchange_clear(struct exchange *exchange, struct client *client);

static inline uint64_t exchange_deadline(const struct exchange *exchange)
{
    return exchange->heard_at + exchange->question.silence_limit;
}

#endif
