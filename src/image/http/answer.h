/* Judging an answer by its status and headers, before any of its body is believed. */
#ifndef IMAGE_HTTP_ANSWER_H
#define IMAGE_HTTP_ANSWER_H

#include <curl/curl.h>

#include "image/http/version.h"

struct byte_range {
    uint64_t offset;
    uint64_t length;
};

enum outcome {
    OUTCOME_PENDING,
    OUTCOME_DATA,      /* the start of the range, or all of it, from the right version */
    OUTCOME_REDIRECT,  /* it has a Location */
    OUTCOME_TRANSIENT, /* worth another try */
    OUTCOME_REFUSED,   /* another try would end in the same way */
    OUTCOME_CHANGED    /* the server has another version */
};

struct answer {
    enum outcome outcome;
    long status;            /* or 0 */
    struct version version; /* of data */
    uint64_t length;        /* of data */
    uint64_t retry_after;   /* how long the server has asked to be left alone, or 0 */
    bool overran;           /* the range that was sent went on to the object's end */
    bool crowded;           /* a server that has too many connections fails in this way */
    bool silent;            /* it was given up for taking too long */
    bool reused;            /* it was asked for on a connection that had been used before */
    bool unreachable;       /* there is no such host, or nothing listens there */
    bool untrusted;         /* TLS failed in a way that only a person can put right */
    int error;              /* unless it is data or a redirect */
    char reason[768];       /* likewise; empty if the status says it all. It has no secrets. */
};

/* known is NULL for the first request, which asks for a byte or two and may get none. */
void answer_judge(struct answer *answer, CURL *easy, struct byte_range asked,
                  const struct version *known);

__attribute__((format(printf, 4, 5))) void answer_fail(struct answer *answer, enum outcome outcome,
                                                       int error, const char *format, ...);

/* A header of the final answer, or NULL if it is missing or empty. It lives as long as easy. */
const char *answer_header(CURL *easy, const char *name);

#endif
