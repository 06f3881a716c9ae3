/* All that a mount says about where its disk is: a name or a command, and a format. */
#ifndef IMAGE_SOURCE_H
#define IMAGE_SOURCE_H

#include "image/registry.h"

/* The first is "raw"; ends with NULL. */
extern const char *const image_format_names[];

struct image_source {
    const char *name;           /* a path or a URI; NULL with a command */
    const char *const *command; /* an NBD server's, which ends with NULL; or NULL */
    const char *format;         /* one of image_format_names, or NULL for raw */
};

/* These two are as in struct image_kind. The source must outlive the image. */
int image_source_open(const struct image_source *source, const struct image_config *config,
                      struct image **opened, struct failure *failure);
int image_source_show(const struct image_source *source, char shown[PATH_MAX],
                      struct failure *failure);

/* Tells apart sources that are shown alike, by what is kept secret of them. */
uint64_t image_source_fingerprint(const struct image_source *source);

/* True if the test holds for any text in it that may be the path of the disk. */
bool image_source_has_path(const struct image_source *source,
                           bool (*test)(const char *path, const char *other), const char *other);

/* Refuses a canonical mountpoint by which a server would come to serve this very mount. */
int image_source_check_mountpoint(const struct image_source *source, const char *mountpoint,
                                  struct failure *failure);

#endif
