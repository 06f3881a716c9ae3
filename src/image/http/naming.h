/*
 * What an object and its version are known by from one mount to the next. Cache files store these
 * texts, so the way in which they are made never changes. They are hashes, and show no secret.
 */
#ifndef IMAGE_HTTP_NAMING_H
#define IMAGE_HTTP_NAMING_H

#include "image/http/version.h"
#include "image/identity.h"

/* Of an origin, a path and a query, less those parameters that only sign the URL or expire it. */
int naming_identity(const char *origin, const char *path, const char *query,
                    struct identity *identity);

/* True if the query has such a parameter. */
bool naming_is_signed(const char *query);

/* Equal for equal validators and sizes. Without a validator, no two calls give the same. */
struct stamp naming_stamp(const struct version *version);

#endif
