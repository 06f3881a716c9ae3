/*
 * One version of an object: its size and its validator. That is a strong ETag alone, and otherwise
 * whichever of a weak ETag and Last-Modified the server sends.
 */
#ifndef IMAGE_HTTP_VERSION_H
#define IMAGE_HTTP_VERSION_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct version {
    uint64_t bytes;
    char etag[512];    /* as it was sent, or empty */
    char modified[64]; /* likewise */
};

static inline bool version_has_validator(const struct version *version)
{
    return version->etag[0] != '\0' || version->modified[0] != '\0';
}

/* The ETag without the mark of a weak one. */
static inline const char *version_tag(const struct version *version)
{
    return version->etag + (strncmp(version->etag, "W/", 2) == 0 ? 2 : 0);
}

static inline bool version_is_strong(const struct version *version)
{
    return version->etag[0] != '\0' && version_tag(version) == version->etag;
}

#endif
