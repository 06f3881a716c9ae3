/*
 * What has become of an image file's name since it was opened. Nothing here looks a path up, since
 * that could lead into the daemon's own mount. Both are false for a device or a remote server.
 */
#ifndef IMAGE_NAME_H
#define IMAGE_NAME_H

#include <limits.h>

#include "image/image.h"

/* True if the file has been written to and has no name left, so that closing it loses data. */
bool image_loses_changes(const struct image *image);

/* True if the canonical path that it had is no longer the file's. name then says where it is. False
 * if path is a command. */
bool image_name_has_changed(const struct image *image, const char *path, char name[PATH_MAX]);

#endif
