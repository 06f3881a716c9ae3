/*
 * A narrow link with a delay, in front of a Unix socket.
 *
 *   bench-relay SOCKET SERVER-SOCKET ROUND-TRIP-MS KIB-PER-SECOND
 *
 * It listens on SOCKET, which appears once it does, and connects each client to the server. Each
 * direction of the link is one queue for all connections: bytes leave it in order at the given
 * rate, and arrive half a round trip later. It runs until it is killed.
 *
 * With tcp:FILE as SOCKET, it listens on a free port of 127.0.0.1 and writes its number to FILE. A
 * client's first bytes then wait for one more round trip, as they would for TCP's handshake.
 */
#include "support.h"

#include <err.h>
#include <errno.h>
#include <malloc.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define LEAST_CHUNK_BYTES 16384
#define CHUNKS_PER_SECOND 4096 /* on a link so fast that those are larger */
#define TCP_PREFIX "tcp:"
#define QUEUE_BYTES (4 << 20) /* that a flow may have waiting for the link */
#define MAX_FLOWS 256
#define BILLION UINT64_C(1000000000)

struct link {
    uint64_t bytes_per_second;
    uint64_t delay;     /* one way; all times are nanoseconds */
    uint64_t handshake; /* how long a new connection is held back */
    uint64_t free_at;   /* when its last byte will have left */
};

/* One of no bytes is the end of its flow. */
struct chunk {
    struct chunk *next;
    uint64_t arrival;
    size_t length;
    size_t sent;
    uint8_t bytes[];
};

/* One direction of a connection. Flows 2n and 2n + 1 belong together. */
struct flow {
    struct link *link; /* NULL while unused */
    int from;
    int to;
    struct chunk *first;
    struct chunk *last;
    size_t bytes;
    uint64_t opens_at; /* when its handshake ends */
    bool all_read;
    bool readable;
};

static struct sockaddr_un address_of(const char *path, const char *suffix)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const int length = snprintf(address.sun_path, sizeof(address.sun_path), "%s%s", path, suffix);

    if (length < 0 || (size_t)length >= sizeof(address.sun_path)) {
        errx(2, "%s: is too long for a socket", path);
    }
    return address;
}

static int new_socket(void)
{
    const int descriptor = socket(AF_UNIX, SOCK_STREAM, 0);

    if (descriptor < 0) {
        err(EXIT_FAILURE, "cannot make a socket");
    }
    return descriptor;
}

static int listen_on(const char *path)
{
    const struct sockaddr_un address = address_of(path, ".new");
    const int listener = new_socket();

    if (bind(listener, (const struct sockaddr *)&address, sizeof(address)) != 0) {
        err(EXIT_FAILURE, "%s", address.sun_path);
    }
    const bool listening = listen(listener, MAX_FLOWS) == 0 && link(address.sun_path, path) == 0;

    if (!listening) {
        warn("%s", path);
    }
    unlink(address.sun_path);
    if (!listening) {
        exit(EXIT_FAILURE);
    }
    return listener;
}

static int listen_on_tcp(const char *path)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof(address);
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    const int on = 1;

    if (listener < 0 || setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) != 0 ||
        bind(listener, (const struct sockaddr *)&address, length) != 0 ||
        listen(listener, MAX_FLOWS) != 0 ||
        getsockname(listener, (struct sockaddr *)&address, &length) != 0) {
        err(EXIT_FAILURE, "cannot listen on loopback");
    }
    FILE *const file = fopen(path, "w");

    if (file == NULL || fprintf(file, "%u\n", ntohs(address.sin_port)) < 0 || fclose(file) != 0) {
        err(EXIT_FAILURE, "%s", path);
    }
    return listener;
}

static void accept_client(int listener, const struct sockaddr_un *address, struct flow *flows,
                          struct link *links)
{
    const int client = accept(listener, NULL, NULL);
    size_t place = 0;

    if (client < 0) {
        err(EXIT_FAILURE, "cannot accept a client");
    }
    while (place < MAX_FLOWS && flows[place].link != NULL) {
        place += 2;
    }
    if (place == MAX_FLOWS) {
        errx(EXIT_FAILURE, "more than %d connections", MAX_FLOWS / 2);
    }
    const int server = new_socket();

    if (connect(server, (const struct sockaddr *)address, sizeof(*address)) != 0) {
        warn("%s", address->sun_path);
        close(server);
        close(client);
        return;
    }
    flows[place] = (struct flow){.link = &links[0], .from = client, .to = server};
    flows[place].opens_at = clock_nanoseconds(CLOCK_MONOTONIC) + links[0].handshake;
    flows[place + 1] = (struct flow){.link = &links[1], .from = server, .to = client};
}

static bool has_room(const struct flow *flow)
{
    const uint64_t under_way = flow->link->bytes_per_second * (flow->link->delay / 1000) / 1000000;

    return !flow->all_read && flow->bytes < QUEUE_BYTES + under_way;
}

static struct chunk *resize(struct chunk *chunk, size_t length)
{
    struct chunk *resized = realloc(chunk, sizeof(*chunk) + length);

    if (resized == NULL) {
        errx(EXIT_FAILURE, "out of memory");
    }
    return resized;
}

static void receive(struct flow *flow, uint64_t now)
{
    struct link *link = flow->link;
    const size_t share = (size_t)(link->bytes_per_second / CHUNKS_PER_SECOND);
    const size_t most = share > LEAST_CHUNK_BYTES ? share : LEAST_CHUNK_BYTES;

    while (has_room(flow)) {
        struct chunk *chunk = resize(NULL, most);
        const ssize_t result = recv(flow->from, chunk->bytes, most, MSG_DONTWAIT);

        if (result < 0 && errno == EAGAIN) {
            free(chunk);
            return;
        }
        const size_t length = result > 0 ? (size_t)result : 0;

        chunk = resize(chunk, length);
        link->free_at = link->free_at > now ? link->free_at : now;
        link->free_at += length * BILLION / link->bytes_per_second;
        const uint64_t leaves_at = link->free_at > flow->opens_at ? link->free_at : flow->opens_at;

        *chunk = (struct chunk){.arrival = leaves_at + link->delay, .length = length};
        *(flow->first != NULL ? &flow->last->next : &flow->first) = chunk;
        flow->last = chunk;
        flow->bytes += length;
        flow->all_read = length == 0;
    }
}

/* Bytes for a receiver that has gone are dropped. The other flow tells the sender of its end. */
static void deliver(struct flow *flow, uint64_t now)
{
    while (flow->first != NULL && flow->first->arrival <= now) {
        struct chunk *chunk = flow->first;
        const size_t rest = chunk->length - chunk->sent;
        const ssize_t result =
            rest > 0 ? send(flow->to, chunk->bytes + chunk->sent, rest, MSG_DONTWAIT | MSG_NOSIGNAL)
                     : shutdown(flow->to, SHUT_WR);

        if (result < 0 && errno == EAGAIN) {
            return;
        }
        chunk->sent += result < 0 ? rest : (size_t)result;
        if (chunk->sent == chunk->length) {
            flow->first = chunk->next;
            flow->bytes -= chunk->length;
            free(chunk);
        }
    }
}

static void serve_connection(struct flow *pair)
{
    bool ended = true;

    for (size_t i = 0; i < 2; i++) {
        const uint64_t now = clock_nanoseconds(CLOCK_MONOTONIC);

        deliver(&pair[i], now);
        if (pair[i].readable) {
            receive(&pair[i], now);
        }
        ended &= pair[i].all_read && pair[i].first == NULL;
    }
    if (ended) {
        close(pair->from);
        close(pair->to);
        pair[0].link = pair[1].link = NULL;
    }
}

/* Returns once there is something to do, and true if a client is waiting. */
static bool await_work(int listener, struct flow *flows)
{
    struct pollfd events[1 + 2 * MAX_FLOWS] = {{.fd = listener, .events = POLLIN}};
    const uint64_t now = clock_nanoseconds(CLOCK_MONOTONIC);
    nfds_t places[MAX_FLOWS] = {0}; /* of each flow's event for reading, if it has one */
    uint64_t wait = 3600 * BILLION;
    nfds_t count = 1;

    for (const struct flow *flow = flows; flow < flows + MAX_FLOWS; flow++) {
        if (flow->link != NULL && has_room(flow)) {
            places[flow - flows] = count;
            events[count++] = (struct pollfd){.fd = flow->from, .events = POLLIN};
        }
        if (flow->first != NULL && flow->first->arrival <= now) {
            events[count++] = (struct pollfd){.fd = flow->to, .events = POLLOUT};
        } else if (flow->first != NULL && flow->first->arrival - now < wait) {
            wait = flow->first->arrival - now;
        }
    }
    const struct timespec timeout = {(time_t)(wait / BILLION), (long)(wait % BILLION)};

    if (ppoll(events, count, &timeout, NULL) < 0 && errno != EINTR) {
        err(EXIT_FAILURE, "cannot wait");
    }
    for (size_t i = 0; i < MAX_FLOWS; i++) {
        flows[i].readable = places[i] != 0 && events[places[i]].revents != 0;
    }
    return events[0].revents != 0;
}

int main(int argc, char **argv)
{
    static struct flow flows[MAX_FLOWS];
    static struct link links[2];

    if (argc != 5) {
        errx(2, "usage: bench-relay SOCKET SERVER-SOCKET ROUND-TRIP-MS KIB-PER-SECOND");
    }
    const struct sockaddr_un server = address_of(argv[2], "");

    links[0].delay = parse_count(argv[3], 60000) * 1000000 / 2;
    links[0].bytes_per_second = parse_count(argv[4], 1 << 24) * 1024;
    links[1] = links[0];

    const bool tcp = strncmp(argv[1], TCP_PREFIX, strlen(TCP_PREFIX)) == 0;
    const int listener = tcp ? listen_on_tcp(argv[1] + strlen(TCP_PREFIX)) : listen_on(argv[1]);

    /* Giving memory back and faulting it in again would cost more than the copying. */
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 1 << 30);
    links[0].handshake = tcp ? 2 * links[0].delay : 0;

    for (;;) {
        if (await_work(listener, flows)) {
            accept_client(listener, &server, flows, links);
        }
        for (size_t i = 0; i < MAX_FLOWS; i += 2) {
            if (flows[i].link != NULL) {
                serve_connection(&flows[i]);
            }
        }
    }
}
