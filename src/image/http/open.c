/* Opening and closing the HTTP image. Readers do each other no harm, so it takes no lock. */
#include "config.h"

#include <errno.h>

#include "base/text.h"
#include "image/http/internal.h"
#include "image/http/naming.h"
#include "image/http/scheme.h"

/* With less, a server that is merely busy would count as gone. */
#define LEAST_TIMEOUT SECOND

static struct identity identify(struct image *base)
{
    return http_image_of(base)->route.object.identity;
}

static struct stamp stamp(struct image *base)
{
    return base->first_stamp; /* nothing of another version is ever read */
}

static void close_image(struct image *base, bool undo)
{
    struct http_image *const image = http_image_of(base);

    (void)undo;
    reads_cancel(base);
    address_clear(&image->route.target);
    object_clear(&image->route.object);
    client_destroy(image->route.client);
    pause_watch_stop(&image->watch);
    free(image);
}

static const struct image_ops http_ops = {
    .engine = "http",
    .start = reads_start,
    .advance = reads_advance,
    .cancel = reads_cancel,
    .identify = identify,
    .stamp = stamp,
    .close = close_image,
};

static int take_version(struct http_image *image, uint64_t least_bytes, struct failure *failure)
{
    const struct version *const version = &image->route.version;
    const char *const name = image->route.object.shown;

    if (version->bytes < least_bytes) {
        return FAIL(failure, -EINVAL,
                    "%s: has %s, less than the size asked for, and cannot be grown; leave size out",
                    name, text_of_size(version->bytes).text);
    }
    if (!version_has_validator(version) && version->bytes > 0) {
        log_message(image->logger, BC_LOG_WARN,
                    "%s: the server sends neither ETag nor Last-Modified, so only a change of size "
                    "can be noticed, and a cache file starts empty at each mount",
                    name);
    }
    image->base.bytes = version->bytes;
    image->base.first_stamp = naming_stamp(version);
    return 0;
}

static int set_up(struct http_image *image, const char *name, const struct image_config *config,
                  struct failure *failure)
{
    struct object *const object = &image->route.object;
    int error = object_show(name, object->shown, failure);

    if (error == 0 && !config->read_only) {
        return FAIL(failure, -EROFS,
                    "%s: can only be read; add -o ro, and keep any writes in a qcow2 overlay",
                    object->shown);
    }
    if (error != 0 || (error = object_parse(object, name, failure)) != 0 ||
        (error = client_create(config->ca_file != NULL ? config->ca_file : object->aws.ca_bundle,
                               &image->route.client, failure)) != 0) {
        return error;
    }
    if ((error = pause_watch_start(&image->watch)) != 0) {
        return FAIL(failure, error, "%s: cannot start a thread: %s", object->shown,
                    strerror(-error));
    }
    error = probe_object(image, failure);
    return error != 0 ? error : take_version(image, config->least_bytes, failure);
}

static int open_object(const char *name, const struct image_config *config, struct image **opened,
                       struct failure *failure)
{
    struct http_image *const image = calloc(1, sizeof *image);

    if (image == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    image_init(&image->base, &http_ops, 0);
    image->base.read_only = image->base.direct = image->base.changes_are_stable = true;
    image->base.needs_no_sync = true;
    image->base.connection = IMAGE_CONNECTED;
    image->base.timeout = max_u64(config->timeout, LEAST_TIMEOUT);
    image->logger = config->logger;
    image->throttle =
        throttle_create(clamp_u32(config->depth, 1, CLIENT_MAX_CONNECTIONS), image->base.timeout);

    const int error = set_up(image, name, config, failure);
    if (error != 0) {
        image_abandon(&image->base);
        return error;
    }
    *opened = &image->base;
    return 0;
}

const struct image_kind http_image_kind = {
    .claims = scheme_is_claimed, .show = object_show, .open = open_object};
