/* Stands in for the rest of this folder in a build without libnbd. */
#include "config.h"

#include <errno.h>
#include <stdio.h>

#include "image/nbd.h"
#include "image/uri.h"

int nbd_image_open(const char *uri, const struct nbd_image_config *config,
                   const struct logger *logger, struct image **opened, char name[PATH_MAX],
                   struct failure *failure)
{
    struct uri parsed;
    int error = uri_parse(uri, &parsed, failure);

    (void)config;
    (void)logger;
    *opened = NULL;
    if (error == 0) {
        snprintf(name, PATH_MAX, "%s", parsed.shown);
        error = FAIL(failure, -EOPNOTSUPP,
                     "%s: this blkcache was built without libnbd, which NBD images need; install "
                     "it (Debian: libnbd-dev) and build again",
                     name);
    }
    uri_destroy(&parsed);
    return error;
}
