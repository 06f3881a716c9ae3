/* Stands in for the rest of this folder in a build without libnbd. */
#include "config.h"

#include <errno.h>

#include "image/endpoint.h"

int nbd_image_open(struct endpoint *endpoint, const struct image_config *config,
                   struct image **opened, struct failure *failure)
{
    (void)config;
    (void)opened;
    failure_set(failure,
                "%s: this blkcache was built without libnbd, which %s; install it (Debian: "
                "libnbd-dev) and build again",
                endpoint->name, endpoint->uri != NULL ? "NBD images need" : "a child server needs");
    endpoint->ops->close(endpoint, false);
    return -EOPNOTSUPP;
}
