/*
 * Learning the export's size, which takes a new connection. Jobs are held back until no command is
 * in flight and all that was acknowledged is flushed, so no write can be lost or land late.
 *
 * Some exports live only as long as their connection. So the old one stays until a second has shown
 * another size and the same contents. Only a server that turns the second away is left first.
 */
#include "config.h"

#include <errno.h>
#include <stdio.h>
#include <sys/eventfd.h>

#include "base/wait.h"
#include "image/nbd/internal.h"

void renewal_init(struct renewal *renewal)
{
    renewal->doorbell = -1;
    pthread_mutex_init(&renewal->lock, NULL);
    wait_init(&renewal->answered);
}

void renewal_destroy(struct renewal *renewal)
{
    pthread_cond_destroy(&renewal->answered);
    pthread_mutex_destroy(&renewal->lock);
}

/* Ends the renewal, with the connection's size or an error. Who asked may have given up. */
static void answer(struct nbd_image *image, int error, const char *reason)
{
    struct renewal *const renewal = &image->renewal;

    renewal->phase = RENEWAL_IDLE;
    pthread_mutex_lock(&renewal->lock);
    if (renewal->asked == renewal->serving) {
        renewal->asked = 0;
        renewal->bytes = image->connection.offer.bytes;
        renewal->error = error;
        snprintf(renewal->reason, sizeof renewal->reason, "%s", reason);
        if (error == 0 && renewal->bytes >= renewal->least) {
            image->least_bytes = renewal->bytes;
        }
        pthread_cond_signal(&renewal->answered);
    }
    pthread_mutex_unlock(&renewal->lock);
}

static void begin_probe(struct nbd_image *image)
{
    struct connection *const connection = &image->connection;

    image->renewal.phase = RENEWAL_PROBING;
    image->renewal.aside = *connection;
    connection->handle = NULL;
    connection->verifying = connection->established = false;
    connection->probed = 0;
    connection->next_attempt = 0;
    /* A server for one client lets the second wait, and requests are waiting too. */
    connection->handshake_limit = min_u64(connection->handshake_limit, image->base.timeout / 2);
}

static void keep_old_connection(struct nbd_image *image)
{
    connection_close(&image->connection);
    image->connection = image->renewal.aside;
    image->renewal.aside.handle = NULL;
}

/* A job that was sent in part starts again, since the next connection may take other commands. */
static void leave_old_connection(struct nbd_image *image)
{
    connection_close(&image->renewal.aside);
    jobs_restart(image);
}

/* False if the attempt would have failed without the old connection too. */
static bool may_take_one_client(const struct connection *connection, int error)
{
    return !connection->verifying && error != -EINVAL && error != -ENOENT && error != -EACCES &&
           error != -ECONNREFUSED && error != -EHOSTUNREACH && error != -ENETUNREACH;
}

static void rejoin(struct nbd_image *image)
{
    connection_close(&image->connection);
    leave_old_connection(image);
    image->connection.handshake_limit = image->renewal.aside.handshake_limit;
    image->connection.retry_delay = 0;
    image->renewal.phase = RENEWAL_REJOINING;
    connection_expect_answer(image);
    image->base.connection = IMAGE_RECONNECTING;
}

static void probe(struct nbd_image *image, int doorbell)
{
    const struct connection *const connection = &image->connection;
    char reason[REASON_BYTES];
    const int result = connection_attempt(image, doorbell, reason);

    if (result > 0 && connection->offer.bytes != image->renewal.aside.offer.bytes) {
        leave_old_connection(image);
        connection_establish(image);
        answer(image, 0, "");
    } else if (result < 0 && may_take_one_client(connection, result)) {
        rejoin(image);
    } else if (result != 0) {
        keep_old_connection(image);
        answer(image, result < 0 ? result : 0, result < 0 ? reason : "");
    }
}

/* Takes the next step that needs no waiting, before the probe. */
static void quiesce(struct nbd_image *image)
{
    struct renewal *const renewal = &image->renewal;
    const struct connection *const connection = &image->connection;

    if (!connection->established || connection->dismissed || renewal->asked != renewal->serving) {
        renewal->phase = RENEWAL_IDLE;
    } else if (image->in_flight.count + image->answered.count > 0) {
        return;
    } else if (renewal->phase == RENEWAL_QUIESCING && connection->offer.can_flush &&
               !image->base.read_only) {
        renewal->phase = RENEWAL_FLUSHING;
        image->flush_due = 0;
    } else {
        begin_probe(image);
    }
}

void renewal_advance(struct image *base, int doorbell)
{
    struct nbd_image *const image = nbd_image_of(base);
    struct renewal *const renewal = &image->renewal;

    if (renewal->doorbell != doorbell) {
        renewal->doorbell = doorbell;
    }
    if (renewal->phase == RENEWAL_REJOINING && image->connection.established) {
        answer(image, 0, "");
    }
    if (renewal->phase == RENEWAL_IDLE && (renewal->serving = renewal->asked) != 0) {
        renewal->phase = RENEWAL_QUIESCING;
    }
    if (renewal->phase == RENEWAL_QUIESCING || renewal->phase == RENEWAL_FLUSHING) {
        quiesce(image);
    }
    (renewal->phase == RENEWAL_PROBING ? probe : connection_advance)(image, doorbell);
}

/* A worker whose doorbell is not known has yet to look for a question. */
static void ring(const struct renewal *renewal)
{
    if (renewal->doorbell >= 0) {
        eventfd_write(renewal->doorbell, 1);
    }
}

int renewal_measure(struct image *base, uint64_t least, uint64_t *bytes, struct failure *failure)
{
    struct renewal *const renewal = &nbd_image_of(base)->renewal;
    const uint64_t deadline = monotonic_now() + base->timeout + base->timeout / 2;
    int error = 0;

    if (base->fixed_size_advice != NULL) {
        *bytes = base->bytes;
        return 0;
    }
    pthread_mutex_lock(&renewal->lock);
    renewal->least = least;
    renewal->asked = ++renewal->questions;
    ring(renewal);
    while (renewal->asked != 0 && monotonic_now() < deadline) {
        wait_until(&renewal->answered, &renewal->lock, deadline);
    }
    if (renewal->asked != 0) {
        renewal->asked = 0;
        ring(renewal);
        error = FAIL(failure, -ETIMEDOUT, "the server does not answer; see the daemon's log");
    } else if (renewal->error != 0) {
        error = FAIL(failure, renewal->error, "cannot connect again to learn the export's size: %s",
                     renewal->reason);
    }
    *bytes = renewal->bytes;
    pthread_mutex_unlock(&renewal->lock);
    return error;
}
