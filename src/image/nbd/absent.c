/* Stands in for the rest of this folder in a build without libnbd. */
#include "config.h"

#include <errno.h>

#include "image/registry.h"
#include "image/uri.h"

static int open_export(const char *uri, const struct image_config *config, struct image **opened,
                       struct failure *failure)
{
    char shown[PATH_MAX];
    const int error = uri_show(uri, shown, failure);

    (void)config;
    (void)opened;
    return error != 0
               ? error
               : FAIL(failure, -EOPNOTSUPP,
                      "%s: this blkcache was built without libnbd, which NBD images need; install "
                      "it (Debian: libnbd-dev) and build again",
                      shown);
}

const struct image_kind nbd_image_kind = {uri_is_meant, uri_show, open_export};
