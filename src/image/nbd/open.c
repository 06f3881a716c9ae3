/* Opening and closing the NBD image. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/region.h"
#include "base/text.h"
#include "image/lock.h"
#include "image/nbd/internal.h"

/* With less, a server that is merely busy would count as gone. */
#define LEAST_TIMEOUT SECOND

static void cancel(struct image *base)
{
    struct nbd_image *const image = nbd_image_of(base);

    image->cancelled = true;
    connection_close(image);
    jobs_fail(image, -ECANCELED);
}

static struct identity identify(struct image *base)
{
    struct identity identity;

    snprintf(identity.text, sizeof identity.text, "nbd:%016" PRIx64, nbd_image_of(base)->uri.key);
    return identity;
}

static void announce_close(struct image *base)
{
    const struct nbd_image *const image = nbd_image_of(base);

    image_lock_announce_key_release(image->lock, image->uri.key);
}

static void close_image(struct image *base, bool undo)
{
    struct nbd_image *const image = nbd_image_of(base);

    (void)undo;
    cancel(base);
    kept_destroy(image);
    pause_watch_stop(&image->watch);
    if (image->lock >= 0) {
        close(image->lock);
    }
    region_destroy(image->landing, LANDING_BYTES, 1);
    region_destroy(image->zeros, ZEROS_BYTES, 1);
    region_destroy(image->buffers, BUFFER_UNITS, BUFFER_UNIT_BYTES);
    free(image->commands);
    uri_destroy(&image->uri);
    free(image);
}

static const struct image_ops nbd_ops = {
    .engine = "nbd",
    .start = jobs_start,
    .advance = connection_advance,
    .cancel = cancel,
    .identify = identify,
    .settle = rewrite_settle,
    .announce_close = announce_close,
    .close = close_image,
};

static int set_up(struct nbd_image *image, const struct image_config *config,
                  struct failure *failure)
{
    const char *const name = image->uri.shown;

    image->commands = calloc(config->depth, sizeof *image->commands);
    image->landing = region_create(LANDING_BYTES, 1);
    image->zeros = region_create(ZEROS_BYTES, 1);
    image->buffers = region_create(BUFFER_UNITS, BUFFER_UNIT_BYTES);
    if (image->commands == NULL || image->buffers == NULL || image->zeros == NULL ||
        image->landing == NULL) {
        return FAIL(failure, -ENOMEM, "%s: out of memory", name);
    }
    for (uint32_t i = 0; i < config->depth; i++) {
        list_append(&image->spare, &image->commands[i].link);
    }
    int error = pause_watch_start(&image->watch);
    if (error != 0) {
        return FAIL(failure, error, "%s: cannot start a thread: %s", name, strerror(-error));
    }
    /* The lock comes first, because a server for one client would leave a second one waiting. */
    error = image_lock_key(image->uri.key, name, config->read_only, image->logger, &image->lock,
                           failure);
    if (error == 0) {
        error = connection_open(image, failure);
    }
    if (error == 0 && image->base.bytes < config->least_bytes) {
        return FAIL(failure, -EINVAL,
                    "%s: has %s, less than the size asked for, and only its server can grow it",
                    name, text_of_size(image->base.bytes).text);
    }
    return error;
}

static int open_export(const char *uri, const struct image_config *config, struct image **opened,
                       struct failure *failure)
{
    struct nbd_image *const image = calloc(1, sizeof *image);

    if (image == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    image_init(&image->base, &nbd_ops, 0);
    image->base.read_only = config->read_only;
    image->base.direct = true;
    image->base.changes_are_stable = true;
    image->base.timeout = max_u64(config->timeout, LEAST_TIMEOUT);
    image->logger = config->logger;
    image->lock = -1;
    image->flush_due = image->kept.retry_at = NEVER;

    int error = uri_parse(uri, &image->uri, failure);
    if (error == 0) {
        error = set_up(image, config, failure);
    }
    if (error != 0) {
        image_abandon(&image->base);
        return error;
    }
    *opened = &image->base;
    return 0;
}

const struct image_kind nbd_image_kind = {uri_is_meant, uri_show, open_export};
