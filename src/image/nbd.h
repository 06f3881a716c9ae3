/* An export of an NBD server as the image. */
#ifndef IMAGE_NBD_H
#define IMAGE_NBD_H

#include "base/log.h"
#include "image/image.h"

struct nbd_image_config {
    uint64_t timeout;     /* nanoseconds; under a second counts as one */
    uint64_t least_bytes; /* refuse a smaller export */
    uint32_t depth;       /* most commands in flight */
    bool read_only;
};

/*
 * Locks the export on this machine, and connects. name gets the URI without its secrets. The logger
 * must outlive the image. A build without libnbd fails here, and says why.
 */
int nbd_image_open(const char *uri, const struct nbd_image_config *config,
                   const struct logger *logger, struct image **opened, char name[PATH_MAX],
                   struct failure *failure);

#endif
