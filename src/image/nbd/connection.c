/*
 * Keeping a connection up, and moving bytes over it.
 *
 * A silent connection is given up only if no change is in flight on it. A server that is merely
 * stuck could otherwise carry out an old write at any time, long after it has ceased to be suspect.
 */
#include "config.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>

#include "base/text.h"
#include "image/nbd/internal.h"

#define FIRST_RETRY_DELAY (10 * MILLISECOND)
#define LAST_RETRY_DELAY SECOND
/* Short, since a fresh attempt may reach a server that works. It doubles each time that it ends. */
#define FIRST_HANDSHAKE_LIMIT (2 * SECOND)
/* An idle connection ends an outage only once it has lasted. Those who wait look more often. */
#define SETTLING_TIME (100 * MILLISECOND)
#define FAREWELL_LIMIT (200 * MILLISECOND)
/* Jobs that are held back are not the server's fault, and those who wait are told so this often. */
#define EXCUSE_INTERVAL (100 * MILLISECOND)

/* Waits for the socket, the doorbell (which may be -1) or the deadline, and lets libnbd work. */
static void move_bytes(struct connection *connection, int doorbell, uint64_t deadline)
{
    struct nbd_handle *const handle = connection->handle;
    const unsigned direction = handle != NULL ? nbd_aio_get_direction(handle) : 0;
    const bool reads = (direction & LIBNBD_AIO_DIRECTION_READ) != 0;
    const bool writes = (direction & LIBNBD_AIO_DIRECTION_WRITE) != 0;
    struct pollfd events[] = {
        {.fd = direction != 0 ? nbd_aio_get_fd(handle) : -1,
         .events = (short)((reads ? POLLIN : 0) | (writes ? POLLOUT : 0))},
        {.fd = doorbell, .events = POLLIN},
    };
    const uint64_t now = monotonic_now();
    const struct timespec span = monotonic_timespec(max_u64(deadline, now) - now);
    eventfd_t rings = 0;

    if (ppoll(events, LENGTH(events), deadline != NEVER ? &span : NULL, NULL) <= 0) {
        return;
    }
    if (events[1].revents != 0) {
        eventfd_read(doorbell, &rings);
    }
    /*
     * One call for each poll: libnbd takes a notification's word, and would wait inside a reply.
     * Gathering several replies would also send their successors off in bursts, which then queue.
     */
    if (events[0].revents != 0) {
        (reads && events[0].revents != POLLOUT ? nbd_aio_notify_read
                                               : nbd_aio_notify_write)(handle);
        connection->heard_at = monotonic_now();
    }
}

static void drop_handle(struct connection *connection)
{
    nbd_close(connection->handle);
    connection->handle = NULL;
    connection->verifying = connection->established = connection->dismissed = false;
    connection->probed = 0;
}

static void plan_attempt(struct nbd_image *image)
{
    struct connection *const connection = &image->connection;

    /* Several attempts must fit into the time that a request waits. */
    connection->retry_delay = min_u64(max_u64(2 * connection->retry_delay, FIRST_RETRY_DELAY),
                                      min_u64(LAST_RETRY_DELAY, image->base.timeout / 4));
    connection->next_attempt = monotonic_now() + connection->retry_delay;
}

void connection_establish(struct nbd_image *image)
{
    struct connection *const connection = &image->connection;
    const uint64_t now = monotonic_now();

    connection->established = true;
    kept_note_connection(image);
    connection->handshake_limit = FIRST_HANDSHAKE_LIMIT + 2 * (now - connection->since);
    connection->since = connection->heard_at = now;
    connection->refusal[0] = '\0';
    if (!connection->offer.can_flush || image->base.read_only) {
        image->base.needs_no_sync = true;
    } else if (!image->base.needs_no_sync) {
        image->flush_due = now; /* for whatever the export's last user wrote */
    }
    image->base.connection = IMAGE_CONNECTED;
}

int connection_open(struct nbd_image *image, struct failure *failure)
{
    struct connection *const connection = &image->connection;
    char reason[REASON_BYTES];

    connection->handshake_limit = image->base.timeout;
    connection_expect_answer(image);

    int result = handshake_begin(image, reason);
    while (result == 0 && (result = handshake_check(image, reason)) == 0) {
        move_bytes(connection, -1, connection->since + connection->handshake_limit);
    }
    if (result < 0) {
        return FAIL(failure, result, "%s: cannot %s: %s", image->endpoint->name,
                    image->endpoint->uri != NULL ? "connect" : "open it", reason);
    }
    image->base.bytes = image->least_bytes = connection->offer.bytes;
    connection_establish(image);
    connection_expect_nothing(image);
    return 0;
}

static uint64_t attempt_deadline(const struct nbd_image *image)
{
    const struct connection *const connection = &image->connection;

    if (connection->handle == NULL) {
        return connection->next_attempt;
    }
    return connection->verifying ? connection_silence_limit(image)
                                 : connection->since + connection->handshake_limit;
}

static void log_recovery(struct nbd_image *image, const char *news)
{
    if (image->connection.trouble_logged) {
        image->connection.trouble_logged = false;
        log_message(image->logger, BC_LOG_INFO, "%s: %s", image->endpoint->name, news);
    }
}

int connection_attempt(struct nbd_image *image, int doorbell, char reason[REASON_BYTES])
{
    struct connection *const connection = &image->connection;
    int result = 0;

    move_bytes(connection, doorbell, attempt_deadline(image));
    if (connection->handle == NULL && monotonic_now() >= connection->next_attempt) {
        result = handshake_begin(image, reason);
    }
    if (connection->handle != NULL && result == 0 && !connection->verifying) {
        result = handshake_check(image, reason);
        connection->verifying = result > 0;
    }
    return connection->verifying ? verify_check(image, reason) : result;
}

static void note_growth(const struct nbd_image *image)
{
    if (image->connection.offer.bytes > image->least_bytes &&
        image->renewal.phase == RENEWAL_IDLE) {
        log_message(image->logger, BC_LOG_INFO,
                    "%s: the export has grown to %s; blkcachectl grow takes that on",
                    image->endpoint->name, text_of_size(image->connection.offer.bytes).text);
    }
}

static void reconnect(struct nbd_image *image, int doorbell)
{
    struct connection *const connection = &image->connection;
    char reason[REASON_BYTES];
    const int result = connection_attempt(image, doorbell, reason);

    if (result > 0) {
        image->base.reconnections++;
        image->base.replaced = false;
        connection_establish(image);
        log_recovery(image, "connected again");
        note_growth(image);
    } else if (result < 0) {
        image->base.replaced |= result == -EINVAL && connection->verifying;
        if (strcmp(reason, connection->refusal) != 0 &&
            log_limited(image->logger, &connection->refusals,
                        result == -EINVAL ? BC_LOG_ERROR : BC_LOG_WARN,
                        "%s: cannot reconnect: %s; still trying", image->endpoint->name, reason)) {
            memcpy(connection->refusal, reason, strlen(reason) + 1);
            connection->trouble_logged = true;
        }
        if (result == -ETIMEDOUT && connection->handshake_limit < image->base.timeout) {
            connection->handshake_limit *= 2;
        }
        connection_close(connection);
        plan_attempt(image);
    }
}

static void lose(struct nbd_image *image, const char *reason)
{
    struct connection *const connection = &image->connection;
    const uint64_t now = monotonic_now();

    connection->trouble_logged |=
        log_limited(image->logger, &connection->losses, BC_LOG_WARN,
                    "%s: lost the connection: %s; keeping all data and reconnecting",
                    image->endpoint->name, reason);
    connection_expect_answer(image);
    image->base.connection = IMAGE_RECONNECTING;
    if (now - connection->since > LAST_RETRY_DELAY) {
        connection->retry_delay = 0;
    }
    connection->fruitless += jobs_exist(image);
    if (connection->dismissed) {
        connection_close(connection); /* the protocol asks for that after ESHUTDOWN */
    } else {
        drop_handle(connection);
    }
    if (!image->endpoint->fenced) {
        suspects_note_loss(image);
    }
    jobs_note_loss(image);
    plan_attempt(image);
}

/* When the server's silence will next matter. */
static uint64_t silence_deadline(const struct nbd_image *image)
{
    const struct connection *const connection = &image->connection;

    if (image->in_flight.count == 0 && image->held.count > 0) {
        return monotonic_now() + EXCUSE_INTERVAL;
    }
    if (image->in_flight.count == 0) {
        return image->base.expected_since != 0 && !jobs_exist(image)
                   ? connection->since + SETTLING_TIME
                   : NEVER;
    }
    if (image->base.connection != IMAGE_STALLED) {
        return connection->heard_at + image->base.timeout;
    }
    return commands_change_image(image) ? NEVER : connection_silence_limit(image);
}

static void check_health(struct nbd_image *image)
{
    const struct connection *const connection = &image->connection;
    const uint64_t now = monotonic_now();
    const bool silent =
        image->in_flight.count > 0 && now >= connection->heard_at + image->base.timeout;
    char reason[REASON_BYTES];

    if (connection_is_broken(connection)) {
        handshake_explain(image, reason);
        lose(image, nbd_aio_is_dead(connection->handle) > 0 ? reason : "the server closed it");
    } else if (connection->dismissed && !commands_change_image(image)) {
        lose(image, "the server is shutting down");
    } else if (silent != (image->base.connection == IMAGE_STALLED)) {
        image->base.connection = silent ? IMAGE_STALLED : IMAGE_CONNECTED;
        if (silent) {
            image->connection.trouble_logged |=
                log_limited(image->logger, &image->connection.silences, BC_LOG_WARN,
                            "%s: the server has stopped answering", image->endpoint->name);
        } else {
            log_recovery(image, "the server answers again");
        }
    } else if (silent && now >= silence_deadline(image)) {
        lose(image, "the server does not answer");
    } else if (image->in_flight.count == 0 && image->held.count > 0 &&
               now >= connection->since + SETTLING_TIME) {
        image->base.expected_since = now;
    } else if (image->in_flight.count == 0 && !jobs_exist(image) &&
               (image->base.reconnections == 0 || now >= connection->since + SETTLING_TIME)) {
        connection_expect_nothing(image);
    }
}

void connection_advance(struct nbd_image *image, int doorbell)
{
    struct connection *const connection = &image->connection;

    if (!connection->established) {
        reconnect(image, doorbell);
        return;
    }
    rewrite_advance(image);

    const bool reported = !connection->dismissed && jobs_send(image);
    if (!reported && image->answered.count == 0 && !connection_is_broken(connection)) {
        /* A flush that is overdue waits for an answer, not for the time. */
        const uint64_t flush_due = image->flush_due > monotonic_now() ? image->flush_due : NEVER;

        move_bytes(connection, doorbell,
                   min_u64(min_u64(silence_deadline(image), flush_due), rewrite_deadline(image)));
    }
    jobs_collect(image);
    check_health(image);
}

void connection_close(struct connection *connection)
{
    const uint64_t deadline = monotonic_now() + FAREWELL_LIMIT;

    if (connection->handle != NULL &&
        (nbd_aio_is_ready(connection->handle) > 0 ||
         nbd_aio_is_processing(connection->handle) > 0) &&
        nbd_aio_disconnect(connection->handle, 0) == 0) {
        while (!connection_is_broken(connection) && monotonic_now() < deadline) {
            move_bytes(connection, -1, deadline);
        }
    }
    drop_handle(connection);
}
