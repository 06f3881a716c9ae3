/*
 * The cause of a failure, and its cure. Of a server's own words only an S3 error's code and a
 * region are repeated, because the rest may quote the request and its secrets.
 */
#ifndef IMAGE_HTTP_EXPLAIN_H
#define IMAGE_HTTP_EXPLAIN_H

#include "image/http/answer.h"
#include "image/http/object.h"

/* Fails an answer whose transfer has ended with this error, which libcurl has put into detail. */
void explain_transport(struct answer *answer, CURL *easy, CURLcode code, const char *detail);

/* Adds the reason to an answer from this address that was judged by its status. It may overrule. */
void explain_status(struct answer *answer, CURL *easy, const char *body,
                    const struct object *object, const struct address *address);

#endif
