/* The two images whose NBD server is a child. Both are as the open of struct image_kind. */
#ifndef IMAGE_CHILD_SERVERS_H
#define IMAGE_CHILD_SERVERS_H

#include "image/registry.h"

/* What a user's command serves. The command ends with NULL, and must outlive the image. */
int command_image_open(const char *const *command, const struct image_config *config,
                       struct image **opened, struct failure *failure);

/* The disk inside a file or a block device, through qemu-nbd. The format has QEMU's name. */
int format_image_open(const char *path, const char *format, const struct image_config *config,
                      struct image **opened, struct failure *failure);

#endif
