/* The kinds of image that can be mounted, and which of them a name means. */
#ifndef IMAGE_REGISTRY_H
#define IMAGE_REGISTRY_H

#include <limits.h>

#include "image/file.h"

/* The mount's options. A kind takes those that apply to it. */
struct image_config {
    enum image_io io;
    uint64_t least_bytes; /* grow the image to this size, or refuse a smaller one; may be 0 */
    uint64_t timeout;     /* nanoseconds */
    uint32_t depth;       /* most requests in flight */
    bool read_only;
    const char *ca_file;         /* certificates to trust instead of the system's, or NULL */
    const struct logger *logger; /* outlives the image */
};

struct image_kind {
    bool (*claims)(const char *name);
    /* The name for logs and statistics: free of secrets and of the working directory. */
    int (*show)(const char *name, char shown[PATH_MAX], struct failure *failure);
    /* Opens and locks the image. After a failure nothing has been created or changed. */
    int (*open)(const char *name, const struct image_config *config, struct image **opened,
                struct failure *failure);
};

/* Each defines NAME_image_kind. The first that claims a name gets it; nbd takes any other URI. */
#define IMAGE_KINDS(X)                                                                             \
    X(http)                                                                                        \
    X(nbd)                                                                                         \
    X(file)

#define X(name) extern const struct image_kind name##_image_kind;
IMAGE_KINDS(X)
#undef X

const struct image_kind *image_kind_of(const char *name);

#endif
