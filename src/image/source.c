#include "config.h"

#include "image/source.h"

#include <errno.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "image/child/command.h"
#include "image/child/servers.h"

const char *const image_format_names[] = {"raw", "qcow2", "vmdk", "vhdx", "vdi", "vpc", NULL};

int image_source_open(const struct image_source *source, const struct image_config *config,
                      struct image **opened, struct failure *failure)
{
    const struct image_kind *const kind = source->name != NULL ? image_kind_of(source->name) : NULL;

    if (source->format == NULL) {
        return kind != NULL ? kind->open(source->name, config, opened, failure)
                            : command_image_open(source->command, config, opened, failure);
    }
    if (kind != &file_image_kind) {
        return FAIL(failure, -EINVAL,
                    "format=%s needs a file or a block device; mount this image without it, and "
                    "then that mount's file with it",
                    source->format);
    }
    return format_image_open(source->name, source->format, config, opened, failure);
}

int image_source_show(const struct image_source *source, char shown[PATH_MAX],
                      struct failure *failure)
{
    if (source->name != NULL) {
        return image_kind_of(source->name)->show(source->name, shown, failure);
    }
    struct secrets secrets = {0};
    const int error = command_show(source->command, shown, &secrets, failure);

    secrets_destroy(&secrets);
    return error;
}

uint64_t image_source_fingerprint(const struct image_source *source)
{
    if (source->name == NULL) {
        return command_key(source->command);
    }
    /* A URL's query may choose the object. What is hidden of an NBD URI chooses no export. */
    const char *const query =
        image_kind_of(source->name) == &http_image_kind ? strchrnul(source->name, '?') : "";

    return XXH3_64bits(query, strlen(query));
}

const char *image_source_next_path(const struct image_source *source, size_t *cursor)
{
    if (source->name != NULL) {
        return (*cursor)++ == 0 ? source->name : NULL;
    }
    for (; source->command[*cursor] != NULL; (*cursor)++) {
        const char *const path = command_path_at(source->command, *cursor);

        if (path != NULL) {
            (*cursor)++;
            return path;
        }
    }
    return NULL;
}
