#include "config.h"

#include "image/http/client.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "image/http/small_file.h"

#define MAX_CA_FILE_BYTES (16 * MIB)
#define LONGEST_WAIT (3600 * SECOND)
#define KEEPALIVE_SECONDS 15L

struct client {
    bool initialised;
    CURLM *multi;
    CURLSH *share;
    int certificates; /* a copy of ca_file, in memory; or -1 */
    char ca_path[32]; /* a name for that */
    bool has_system_bundle;
};

/* libcurl counts its users, but not every build of it does so under a lock. */
static pthread_mutex_t global_lock = PTHREAD_MUTEX_INITIALIZER;

/*
 * The copy outlasts the working directory and an inherited descriptor. It is a file and not a blob
 * because libcurl parses a file once, and a blob for each connection.
 */
static int copy_certificates(struct client *client, const char *path, struct failure *failure)
{
    char *text = NULL;
    size_t length = 0;
    int error = small_file_read(path, MAX_CA_FILE_BYTES, &text, &length);

    if (error != 0) {
        return FAIL(failure, error, "%s: cannot read the certificates: %s", path, strerror(-error));
    }
    if (strstr(text, "CERTIFICATE-----") == NULL) {
        error =
            FAIL(failure, -EINVAL,
                 "%s: holds no certificate in PEM form; \"openssl x509 -inform der\" converts one",
                 path);
    } else if ((client->certificates = memfd_create("certificates", MFD_CLOEXEC)) < 0 ||
               write(client->certificates, text, length) != (ssize_t)length) {
        error = FAIL(failure, -ENOMEM, "%s: cannot keep the certificates in memory", path);
    }
    snprintf(client->ca_path, sizeof client->ca_path, "/proc/self/fd/%d", client->certificates);
    free(text);
    return error;
}

static bool has_system_bundle(void)
{
    CURL *const easy = curl_easy_init();
    const char *path = NULL;
    const bool found = easy != NULL &&
                       curl_easy_getinfo(easy, CURLINFO_CAINFO, &path) == CURLE_OK &&
                       path != NULL && access(path, R_OK) == 0;

    curl_easy_cleanup(easy);
    return found;
}

/* How much a socket has to read or has yet to deliver; -1 for anything else. */
static int queued(int descriptor, unsigned long request)
{
    int bytes = 0;

    return ioctl(descriptor, request, &bytes) == 0 ? bytes : -1;
}

/*
 * Older releases of libcurl give each multi handle a socket pair that survives exec, and do not
 * tell its numbers. They are the lowest free ones unless another thread got between, which a
 * wake-up that passes through them rules out.
 */
static CURLM *create_multi(void)
{
    const int reader = eventfd(0, EFD_CLOEXEC);
    const int writer = eventfd(0, EFD_CLOEXEC);

    if (reader >= 0) {
        close(reader);
    }
    if (writer >= 0) {
        close(writer);
    }
    CURLM *const multi = curl_multi_init();
    if (multi != NULL && queued(reader, SIOCINQ) == 0 && queued(writer, SIOCOUTQ) == 0 &&
        curl_multi_wakeup(multi) == CURLM_OK && queued(reader, SIOCINQ) > 0 &&
        queued(writer, SIOCOUTQ) > 0) {
        fcntl(reader, F_SETFD, FD_CLOEXEC);
        fcntl(writer, F_SETFD, FD_CLOEXEC);
    }
    return multi;
}

static int set_up(struct client *client, struct failure *failure)
{
    pthread_mutex_lock(&global_lock);
    client->initialised = curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK;
    pthread_mutex_unlock(&global_lock);
    if (!client->initialised || (client->multi = create_multi()) == NULL ||
        (client->share = curl_share_init()) == NULL) {
        return FAIL(failure, -ENOMEM, "cannot start libcurl");
    }
    curl_share_setopt(client->share, CURLSHOPT_SHARE, CURL_LOCK_DATA_SSL_SESSION);
    curl_multi_setopt(client->multi, CURLMOPT_MAXCONNECTS, (long)CLIENT_MAX_CONNECTIONS);
    client->has_system_bundle = has_system_bundle();
    return 0;
}

int client_create(const char *ca_file, struct client **created, struct failure *failure)
{
    struct client *const client = calloc(1, sizeof *client);

    if (client == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    client->certificates = -1;

    int error = ca_file != NULL ? copy_certificates(client, ca_file, failure) : 0;
    if (error != 0 || (error = set_up(client, failure)) != 0) {
        client_destroy(client);
        return error;
    }
    *created = client;
    return 0;
}

void client_destroy(struct client *client)
{
    if (client == NULL) {
        return;
    }
    curl_multi_cleanup(client->multi);
    curl_share_cleanup(client->share);
    if (client->initialised) {
        pthread_mutex_lock(&global_lock);
        curl_global_cleanup();
        pthread_mutex_unlock(&global_lock);
    }
    if (client->certificates >= 0) {
        close(client->certificates);
    }
    free(client);
}

static curl_socket_t open_socket(void *context, curlsocktype purpose, struct curl_sockaddr *address)
{
    (void)context;
    (void)purpose;
    return socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
}

static bool set_trust(const struct client *client, CURL *easy)
{
    const bool own = client->certificates >= 0;

    /* Beside a folder of certificates, libcurl would parse the bundle for each connection. */
    if (own || client->has_system_bundle) {
        curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
    }
    if (own) {
        curl_easy_setopt(easy, CURLOPT_PROXY_CAPATH, NULL);
        curl_easy_setopt(easy, CURLOPT_PROXY_CAINFO, client->ca_path);
    }
    return !own || curl_easy_setopt(easy, CURLOPT_CAINFO, client->ca_path) == CURLE_OK;
}

CURL *client_prepare(const struct client *client, void *owner)
{
    CURL *const easy = curl_easy_init();

    if (easy == NULL) {
        return NULL;
    }
    curl_easy_setopt(easy, CURLOPT_PRIVATE, owner);
    curl_easy_setopt(easy, CURLOPT_SHARE, client->share);
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, open_socket);
    curl_easy_setopt(easy, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(easy, CURLOPT_TCP_KEEPIDLE, KEEPALIVE_SECONDS);
    curl_easy_setopt(easy, CURLOPT_TCP_KEEPINTVL, KEEPALIVE_SECONDS);
    /* HTTP/2 is no faster here, and would queue a miss behind read-ahead on one connection. */
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_HTTP_CONTENT_DECODING, 0L);
    if (curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http,https") != CURLE_OK ||
        curl_easy_setopt(easy, CURLOPT_ACCEPT_ENCODING, "identity") != CURLE_OK ||
        curl_easy_setopt(easy, CURLOPT_USERAGENT, PACKAGE "/" VERSION) != CURLE_OK ||
        !set_trust(client, easy)) {
        curl_easy_cleanup(easy);
        return NULL;
    }
    return easy;
}

int client_add(struct client *client, CURL *easy)
{
    return curl_multi_add_handle(client->multi, easy) == CURLM_OK ? 0 : -ENOMEM;
}

void client_remove(struct client *client, CURL *easy)
{
    curl_multi_remove_handle(client->multi, easy);
    curl_easy_cleanup(easy);
}

void client_run(struct client *client, int doorbell, uint64_t deadline)
{
    struct curl_waitfd bell = {.fd = doorbell, .events = CURL_WAIT_POLLIN};
    const uint64_t now = monotonic_now();
    const uint64_t span = min_u64(max_u64(deadline, now) - now, LONGEST_WAIT);
    eventfd_t rings = 0;
    int running = 0;

    if (curl_multi_poll(client->multi, &bell, doorbell >= 0,
                        (int)((span + MILLISECOND - 1) / MILLISECOND), NULL) != CURLM_OK) {
        monotonic_sleep(MILLISECOND); /* for want of memory, which spinning would not cure */
    }
    if (bell.revents != 0) {
        eventfd_read(doorbell, &rings);
    }
    curl_multi_perform(client->multi, &running);
}

void *client_next_ended(struct client *client, CURLcode *code)
{
    int left = 0;
    char *owner = NULL;

    for (const CURLMsg *message; (message = curl_multi_info_read(client->multi, &left)) != NULL;) {
        if (message->msg == CURLMSG_DONE) {
            *code = message->data.result;
            curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &owner);
            return owner;
        }
    }
    return NULL;
}
