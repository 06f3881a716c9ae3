#include "config.h"

#include "image/source.h"

#include <errno.h>
#include <sys/stat.h>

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
        return command_lock_key(source->command);
    }
    /* A URL's query may choose the object. What is hidden of an NBD URI chooses no export. */
    const char *const query =
        image_kind_of(source->name) == &http_image_kind ? strchrnul(source->name, '?') : "";

    return XXH3_64bits(query, strlen(query));
}

bool image_source_has_path(const struct image_source *source,
                           bool (*test)(const char *path, const char *other), const char *other)
{
    return source->name != NULL ? test(source->name, other)
                                : command_has_path(source->command, test, other);
}

/* Only a file counts, because any word may happen to be the name of a folder. */
static bool is_file_within(const char *path, const char *place)
{
    char canonical[PATH_MAX];
    struct stat status;

    return stat(path, &status) == 0 && !S_ISDIR(status.st_mode) &&
           realpath(path, canonical) != NULL && strncmp(canonical, place, strlen(place)) == 0 &&
           (canonical[strlen(place)] == '/' || canonical[strlen(place)] == '\0');
}

int image_source_check_mountpoint(const struct image_source *source, const char *mountpoint,
                                  struct failure *failure)
{
    return source->command != NULL && command_has_path(source->command, is_file_within, mountpoint)
               ? FAIL(failure, -EINVAL,
                      "%s: would hide a file that the server opens again at each connection; "
                      "mount somewhere else",
                      mountpoint)
               : 0;
}
