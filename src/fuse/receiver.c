#include "config.h"

#include "fuse/receiver.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/util.h"

/* Polls in vain that are forgiven, and the most that count. Each further one doubles the pause. */
#define FREE_PENALTY 2
#define MAX_PENALTY 10

/* Seldom enough that a look delays under one request in a hundred. */
#define LOOK_INTERVAL (4 * MILLISECOND)
#define MAX_CROWDING 8

void receiver_init(struct receiver *receiver, int device)
{
    *receiver = (struct receiver){
        .device = device,
        .blocking = (fcntl(device, F_GETFL) & O_NONBLOCK) == 0,
        .load = open("/proc/loadavg", O_RDONLY | O_CLOEXEC),
        .processors = (uint32_t)sysconf(_SC_NPROCESSORS_ONLN),
    };
}

void receiver_destroy(struct receiver *receiver)
{
    if (receiver->load >= 0) {
        close(receiver->load);
    }
}

static ssize_t receive(struct receiver *receiver, bool blocking, uint8_t *buffer, size_t capacity)
{
    if (receiver->blocking != blocking &&
        fcntl(receiver->device, F_SETFL, blocking ? 0 : O_NONBLOCK) == 0) {
        receiver->blocking = blocking;
    }
    const ssize_t length = read(receiver->device, buffer, capacity);
    return length >= 0 ? length : -errno;
}

/* Threads that are running or want to, ourselves included: the 2 in "0.10 0.20 0.30 2/345 678". */
static uint64_t runnable_threads(const struct receiver *receiver)
{
    char text[128] = "";
    const char *field = NULL;

    if (pread(receiver->load, text, sizeof text - 1, 0) <= 0 ||
        (field = strchr(text, '/')) == NULL) {
        return 0;
    }
    while (field > text && field[-1] != ' ') {
        field--;
    }
    return strtoull(field, NULL, 10);
}

/* True while others have been waiting for a processor at most of the recent looks. */
static bool is_crowded(struct receiver *receiver, uint64_t now)
{
    if (now >= receiver->next_look) {
        receiver->next_look = now + LOOK_INTERVAL;
        if (runnable_threads(receiver) > receiver->processors) {
            receiver->crowding += receiver->crowding < MAX_CROWDING;
        } else {
            receiver->crowding -= receiver->crowding > 0;
        }
    }
    return receiver->crowding > MAX_CROWDING / 2;
}

static ssize_t poll_briefly(struct receiver *receiver, uint64_t deadline, uint8_t *buffer,
                            size_t capacity)
{
    ssize_t length = receive(receiver, false, buffer, capacity);

    if (length != -EAGAIN) {
        return length;
    }
    do {
        length = receive(receiver, false, buffer, capacity);
    } while (length == -EAGAIN && monotonic_now() < deadline);

    if (length != -EAGAIN) {
        receiver->penalty -= receiver->penalty > 0;
    } else if ((receiver->penalty += receiver->penalty < MAX_PENALTY) > FREE_PENALTY) {
        receiver->pause = 1U << (receiver->penalty - FREE_PENALTY);
    }
    return length;
}

ssize_t receiver_next(struct receiver *receiver, uint64_t spin, uint8_t *buffer, size_t capacity)
{
    ssize_t length = -EAGAIN;

    if (receiver->pause > 0) {
        receiver->pause--;
    } else if (spin > 0) {
        const uint64_t now = monotonic_now();

        if (!is_crowded(receiver, now)) {
            length = poll_briefly(receiver, now + spin, buffer, capacity);
        }
    }
    return length != -EAGAIN ? length : receive(receiver, true, buffer, capacity);
}
