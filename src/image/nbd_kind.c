/* An NBD URI as the name of an image. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "image/endpoint.h"
#include "image/lock.h"
#include "image/uri.h"

struct export
{
    struct endpoint endpoint;
    struct uri uri;
    int lock; /* a descriptor, or -1 */
};

static struct export *export_of(struct endpoint *endpoint)
{
    return CONTAINER_OF(endpoint, struct export, endpoint);
}

static void explain(struct endpoint *endpoint, const char *message, char reason[REASON_BYTES])
{
    uri_censor(&export_of(endpoint)->uri, message, reason, REASON_BYTES);
}

static void announce_close(struct endpoint *endpoint)
{
    image_lock_announce_key_release(export_of(endpoint)->lock, export_of(endpoint)->uri.key);
}

static void close_export(struct endpoint *endpoint, bool away)
{
    struct export *const export = export_of(endpoint);

    (void)away;
    if (export->lock >= 0) {
        close(export->lock);
    }
    uri_destroy(&export->uri);
    free(export);
}

static int open_export(const char *uri, const struct image_config *config, struct image **opened,
                       struct failure *failure)
{
    static const struct endpoint_ops ops = {
        .explain = explain, .announce_close = announce_close, .close = close_export};
    struct export *const export = calloc(1, sizeof *export);

    if (export == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    struct endpoint *const endpoint = &export->endpoint;

    export->lock = -1;
    int error = uri_parse(uri, &export->uri, failure);
    /* The lock comes first, because a server for one client would leave a second one waiting. */
    if (error == 0) {
        error = image_lock_key(export->uri.key, export->uri.shown, config->read_only,
                               config->logger, &export->lock, failure);
    }
    if (error != 0) {
        close_export(endpoint, false);
        return error;
    }
    *endpoint = (struct endpoint){.ops = &ops, .name = export->uri.shown, .uri = export->uri.full};
    snprintf(endpoint->identity.text, sizeof endpoint->identity.text, "nbd:%016" PRIx64,
             export->uri.key);
    return nbd_image_open(endpoint, config, opened, failure);
}

const struct image_kind nbd_image_kind = {uri_is_meant, uri_show, open_export};
