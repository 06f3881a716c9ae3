/* Which names are the HTTP image's, with or without libcurl. */
#ifndef IMAGE_HTTP_SCHEME_H
#define IMAGE_HTTP_SCHEME_H

#include <string.h>
#include <strings.h>

#include "image/uri.h"

#define S3_SCHEME "s3://"

static inline bool scheme_is(const char *name, const char *scheme)
{
    return strncasecmp(name, scheme, strlen(scheme)) == 0;
}

static inline bool scheme_is_web(const char *name)
{
    return scheme_is(name, "http://") || scheme_is(name, "https://");
}

static inline bool scheme_is_claimed(const char *name)
{
    return (scheme_is_web(name) || scheme_is(name, S3_SCHEME)) && uri_is_meant(name);
}

#endif
