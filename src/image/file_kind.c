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

/* Only a hint: a guest can write any header into a raw disk, so a format is never guessed. */
static void hint_at_format(struct image *image, const char *path, const struct logger *logger)
{
    static const char magic[] = "QFI\xfb";
    _Alignas(BC_PAGE_SIZE) uint8_t page[BC_PAGE_SIZE];
    const struct iovec vector = {page, min_u64(sizeof page, image->bytes)};

    if (image->ops->transfer(image, IO_READ, &vector, 1, 0) >= (ssize_t)strlen(magic) &&
        memcmp(page, magic, strlen(magic)) == 0) {
        log_message(logger, BC_LOG_WARN,
                    "%s: begins like a qcow2 file, and is shown as raw bytes; format=qcow2 shows "
                    "the disk inside it",
                    path);
    }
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
    if (error == 0) {
        hint_at_format(*opened, path, config->logger);
    }
    return error;
}

/* As the registry's last, it gets every name that is left. */
const struct image_kind file_image_kind = {NULL, show, open_path};
