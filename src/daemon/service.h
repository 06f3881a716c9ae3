/* The daemon's life: building the layers on an image, serving them, and getting the data out. */
#ifndef DAEMON_SERVICE_H
#define DAEMON_SERVICE_H

#include "daemon/options.h"
#include "image/source.h"

/* Returns the exit status. If it cannot start, it says why and leaves nothing behind. */
int service_run(const struct options *options, const struct image_source *image,
                const char *mountpoint, bool foreground);

#endif
