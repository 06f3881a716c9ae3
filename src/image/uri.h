/* An NBD URI: what libnbd gets, what others may see of it, and which export it means. */
#ifndef IMAGE_URI_H
#define IMAGE_URI_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/log.h"
#include "image/secrets.h"

struct uri {
    char *full;    /* with paths that do not depend on the working directory */
    char *shown;   /* without user name, password, and all parameters but the socket */
    uint64_t key;  /* the same for every spelling of one export */
    int directory; /* the working directory, if a path in full goes through it; or -1 */
    struct secrets secrets;
};

/* True if the name of an image is meant as a URI, whether or not of a kind that can be used. */
bool uri_is_meant(const char *name);

/* uri_destroy must follow, whatever the result. A failure's text holds no secret. */
int uri_parse(const char *text, struct uri *uri, struct failure *failure);
void uri_destroy(struct uri *uri);

/* Only the shown form of a URI. */
int uri_show(const char *text, char shown[PATH_MAX], struct failure *failure);

/* Copies a library's message, with "..." in place of each of the URI's secrets. */
void uri_censor(const struct uri *uri, const char *message, char *out, size_t capacity);

#endif
