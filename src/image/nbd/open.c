/* Opening and closing the NBD image. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/region.h"
#include "base/text.h"
#include "image/nbd/internal.h"

/* With less, a server that is merely busy would count as gone. */
#define LEAST_TIMEOUT SECOND

static void cancel(struct image *base)
{
    struct nbd_image *const image = nbd_image_of(base);

    image->cancelled = true;
    connection_close(&image->connection);
    connection_close(&image->renewal.aside);
    jobs_fail(image, -ECANCELED);
}

static struct identity identify(struct image *base)
{
    return nbd_image_of(base)->endpoint->identity;
}

static struct stamp stamp(struct image *base)
{
    return base->container != NULL ? image_stamp(base->container) : (struct stamp){""};
}

static void announce_close(struct image *base)
{
    struct endpoint *const endpoint = nbd_image_of(base)->endpoint;

    endpoint->ops->announce_close(endpoint);
}

static void close_image(struct image *base, bool undo)
{
    struct nbd_image *const image = nbd_image_of(base);

    (void)undo;
    cancel(base);
    kept_destroy(image);
    renewal_destroy(&image->renewal);
    pause_watch_stop(&image->watch);
    image->endpoint->ops->close(image->endpoint, image_is_away(base));
    region_destroy(image->landing, LANDING_BYTES, 1);
    region_destroy(image->zeros, ZEROS_BYTES, 1);
    region_destroy(image->buffers, BUFFER_UNITS, BUFFER_UNIT_BYTES);
    free(image->commands);
    free(image);
}

static const struct image_ops nbd_ops = {
    .engine = "nbd",
    .start = jobs_start,
    .advance = renewal_advance,
    .cancel = cancel,
    .identify = identify,
    .stamp = stamp,
    .prepare_growth = renewal_measure,
    .settle = rewrite_settle,
    .announce_close = announce_close,
    .close = close_image,
};

static int set_up(struct nbd_image *image, const struct image_config *config,
                  struct failure *failure)
{
    const char *const name = image->endpoint->name;
    const char *const advice = image->base.fixed_size_advice;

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
    error = connection_open(image, failure);
    if (error == 0 && image->base.bytes < config->least_bytes) {
        return FAIL(failure, -EINVAL, "%s: has %s, less than the size asked for, and %s", name,
                    text_of_size(image->base.bytes).text,
                    advice != NULL ? advice : "only its server can grow it");
    }
    return error;
}

int nbd_image_open(struct endpoint *endpoint, const struct image_config *config,
                   struct image **opened, struct failure *failure)
{
    struct nbd_image *const image = calloc(1, sizeof *image);

    if (image == NULL) {
        endpoint->ops->close(endpoint, false);
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    image_init(&image->base, &nbd_ops, 0);
    renewal_init(&image->renewal);
    image->base.read_only = config->read_only;
    image->base.direct = true;
    image->base.changes_are_stable = true;
    image->base.timeout = max_u64(config->timeout, LEAST_TIMEOUT);
    if ((image->base.container = endpoint->container) != NULL) {
        image->base.first_stamp = endpoint->container->first_stamp;
        image->base.direct = endpoint->container->direct;
    }
    image->logger = config->logger;
    image->base.fixed_size_advice = endpoint->fixed_size_advice;
    image->endpoint = endpoint;
    image->flush_due = image->kept.retry_at = NEVER;

    const int error = set_up(image, config, failure);
    if (error != 0) {
        image_abandon(&image->base);
        return error;
    }
    *opened = &image->base;
    return 0;
}
