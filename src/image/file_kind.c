/* A path as the name of a mount's image. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "image/registry.h"

static int show(const char *path, char shown[PATH_MAX], struct failure *failure)
{
    return realpath(path, shown) != NULL
               ? 0
               : failure_from_errno(failure, path, "resolve the image's path");
}

static int open_path(const char *path, const struct image_config *config, struct image **opened,
                     struct failure *failure)
{
    const struct file_image_config file = {
        .io = config->io,
        .least_bytes = config->least_bytes,
        .read_only = config->read_only,
        .create = config->least_bytes > 0 && !config->read_only,
    };
    const int error = file_image_open(path, &file, config->logger, opened, failure);

    if (error == -ENOENT && config->least_bytes == 0 && !config->read_only) {
        return FAIL(failure, error, "%s: cannot open the image: %s; size=SIZE creates one", path,
                    strerror(ENOENT));
    }
    if (error == 0 && (*opened)->bytes == 0) {
        image_abandon(*opened);
        *opened = NULL;
        return FAIL(failure, -EINVAL, "%s: the image is empty; size=SIZE grows it", path);
    }
    return error;
}

/* As the registry's last, it gets every name that is left. */
const struct image_kind file_image_kind = {NULL, show, open_path};
