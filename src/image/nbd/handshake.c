/* One attempt at connecting, and what the server says of its export. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include "image/nbd/internal.h"

/* The protocol's limits for a server that names none. */
#define MAX_COMMAND_BYTES (32 * MIB)
#define MAX_BLOCK_BYTES (64 * KIB)

/* TCP notices a vanished host after about 25 seconds of silence. */
#define KEEPALIVE_IDLE 10
#define KEEPALIVE_INTERVAL 5
#define KEEPALIVE_PROBES 3

void handshake_explain(const struct nbd_image *image, char reason[REASON_BYTES])
{
    const char *message = nbd_get_error();

    /* It starts with the name of one of libnbd's functions, which would tell a user nothing. */
    if (message != NULL && strncmp(message, "nbd_", strlen("nbd_")) == 0 &&
        strstr(message, ": ") != NULL) {
        message = strstr(message, ": ") + 2;
    }
    image->endpoint->ops->explain(image->endpoint, message != NULL ? message : "the server hung up",
                                  reason);
}

static const char *explain_unreachable(int error)
{
    switch (error) {
    case ENOENT:
        return "the socket does not exist";
    case ECONNREFUSED:
        return "no server listens there";
    case EACCES:
        return "this user may not reach the server";
    default:
        return "the server cannot be reached";
    }
}

static int explain_failure(const struct nbd_image *image, char reason[REASON_BYTES])
{
    const char *const message = nbd_get_error() != NULL ? nbd_get_error() : "";
    const int error = nbd_get_errno() != 0 ? nbd_get_errno() : EIO;
    const char *cause = "";
    char detail[REASON_BYTES];

    handshake_explain(image, detail);
    if (image->endpoint->uri == NULL) {
        memcpy(reason, detail, sizeof detail);
        return -error;
    }
    if (strstr(message, "getlogin") != NULL) {
        snprintf(reason, REASON_BYTES,
                 "the key needs a user name, and there is no login name to use; write it in the "
                 "URI, as in nbds://USER@HOST");
        return -error;
    }
    if (strncmp(detail, "connect: ", strlen("connect: ")) == 0) {
        snprintf(reason, REASON_BYTES, "%s: %s", explain_unreachable(error), strerror(error));
        return -error;
    }
    if (strstr(message, "parse URI") != NULL) {
        cause = "the URI is not valid; write a blank or another special character as in %20: ";
    } else if (strstr(message, "gnutls") != NULL || strstr(message, "psk") != NULL ||
               strstr(message, "PSK") != NULL) {
        cause = "the TLS handshake failed; check the user name and the key or certificates: ";
    } else if (strstr(message, "no export named") != NULL) {
        cause = "the export is unknown: ";
    }
    snprintf(reason, REASON_BYTES, "%s%.400s", cause, detail);
    return -error;
}

int handshake_begin(struct nbd_image *image, char reason[REASON_BYTES])
{
    struct nbd_handle *const handle = image->connection.handle = nbd_create();
    struct endpoint *const endpoint = image->endpoint;

    image->connection.since = monotonic_now();
    /* The end of an export may be unaligned, and then the server alone can say what it takes. */
    if (handle == NULL || nbd_set_uri_allow_local_file(handle, true) != 0 ||
        nbd_set_strict_mode(handle, nbd_get_strict_mode(handle) & ~(uint32_t)LIBNBD_STRICT_ALIGN) !=
            0 ||
        nbd_set_pread_initialize(handle, false) != 0 || /* on_chunk sees that all is filled */
        nbd_add_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) != 0) {
        return explain_failure(image, reason);
    }
    if (endpoint->uri != NULL) {
        return nbd_aio_connect_uri(handle, endpoint->uri) == 0 ? 0 : explain_failure(image, reason);
    }
    const int socket = endpoint->ops->dial(endpoint, reason);
    if (socket < 0) {
        return socket;
    }
    /* The handle owns the socket, even if the server has hung up already. */
    return nbd_aio_connect_socket(handle, socket) == 0 ? 0 : explain_failure(image, reason);
}

static struct offer read_offer(struct nbd_handle *handle)
{
    const int64_t bytes = nbd_get_size(handle);
    const int64_t least = nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM);
    const int64_t most = nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM);
    struct offer offer = {
        .bytes = bytes > 0 ? (uint64_t)bytes : 0,
        .block = least > 0 ? (uint64_t)least : 1,
        .most = min_u64(most > 0 ? (uint64_t)most : UINT64_MAX, MAX_COMMAND_BYTES),
        .read_only = nbd_is_read_only(handle) > 0,
        .can_flush = nbd_can_flush(handle) > 0,
        .can_fua = nbd_can_fua(handle) > 0,
        .can_zero = nbd_can_zero(handle) > 0,
        .can_map = nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) > 0,
    };

    offer.most = max_u64(offer.most - offer.most % offer.block, offer.block);
    return offer;
}

/* False with the reason if the export cannot be this image. Its size is 0 until it has connected.
 */
static bool is_usable(const struct nbd_image *image, const struct offer *offer,
                      char reason[REASON_BYTES])
{
    if (offer->bytes < image->least_bytes) {
        snprintf(reason, REASON_BYTES,
                 "the export's size has fallen from %" PRIu64 " to %" PRIu64
                 " bytes, so it is refused",
                 image->least_bytes, offer->bytes);
    } else if (offer->bytes == 0) {
        snprintf(reason, REASON_BYTES, "the export is empty");
    } else if (offer->read_only && !image->base.read_only) {
        snprintf(reason, REASON_BYTES, "the export is read-only%s",
                 image->base.bytes == 0 ? "; mount it with ro" : " now, so it is refused");
    } else if (offer->block > MAX_BLOCK_BYTES || (offer->block & (offer->block - 1)) != 0) {
        snprintf(reason, REASON_BYTES,
                 "the server's minimum block size, %" PRIu64 ", is not a power of two up to 64K",
                 offer->block);
    } else {
        return true;
    }
    return false;
}

static void warn_of_gaps(const struct nbd_image *image, const struct offer *offer)
{
    const bool first = image->base.bytes == 0;

    if (!offer->can_flush && !image->base.read_only &&
        (first || image->connection.offer.can_flush)) {
        log_message(image->logger, BC_LOG_WARN, "%s: the server cannot flush; %s",
                    image->endpoint->name,
                    offer->can_fua ? "every write is sent with FUA instead"
                                   : "a sync means only that it has acknowledged the data");
    }
    if (first && offer->bytes % offer->block != 0) {
        log_message(image->logger, BC_LOG_WARN,
                    "%s: the export ends inside a block, so the server may refuse its last page",
                    image->endpoint->name);
    }
}

/* Other kinds of socket refuse these options, and need none. */
static void keep_alive(int socket)
{
    setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){true}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPIDLE, &(int){KEEPALIVE_IDLE}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPINTVL, &(int){KEEPALIVE_INTERVAL}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPCNT, &(int){KEEPALIVE_PROBES}, sizeof(int));
}

#define UNIX_SEND_BYTES (2 << 20)

/* Unlike TCP's, its buffer does not grow by itself, and each refill costs a wake-up. */
static void widen_unix_socket(int socket)
{
    int domain = 0;

    if (getsockopt(socket, SOL_SOCKET, SO_DOMAIN, &domain, &(socklen_t){sizeof domain}) == 0 &&
        domain == AF_UNIX) {
        setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &(int){UNIX_SEND_BYTES}, sizeof(int));
    }
}

int handshake_check(struct nbd_image *image, char reason[REASON_BYTES])
{
    struct connection *const connection = &image->connection;

    if (connection_is_broken(connection)) {
        return explain_failure(image, reason);
    }
    if (nbd_aio_is_ready(connection->handle) <= 0) {
        if (monotonic_now() < connection->since + connection->handshake_limit) {
            return 0;
        }
        char silence[64];

        snprintf(silence, sizeof silence, "the server did not answer within %g seconds",
                 (double)connection->handshake_limit / (double)SECOND);
        image->endpoint->ops->explain(image->endpoint, silence, reason);
        return -ETIMEDOUT;
    }
    const struct offer offer = read_offer(connection->handle);
    if (!is_usable(image, &offer, reason)) {
        return -EINVAL;
    }
    if (image->endpoint->ops->connected != NULL) {
        image->endpoint->ops->connected(image->endpoint);
    }
    warn_of_gaps(image, &offer);
    keep_alive(nbd_aio_get_fd(connection->handle));
    widen_unix_socket(nbd_aio_get_fd(connection->handle));
    connection->offer = offer;
    return 1;
}
