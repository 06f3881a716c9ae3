#include "config.h"

#include "fuse/receiver.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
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

/* Help needs most of a processor, or it only takes turns with the callers. */
#define IDLE_PERCENT_FOR_HELP 80
#define IDLE_RESOLUTION (10 * MILLISECOND)
#define IDLE_EVIDENCE (4 * IDLE_RESOLUTION)
#define HELPER_SPIN (200 * MICROSECOND)
#define HELPER_PATIENCE_MS 2
/* Only a helper's absence shows whether a processor is still free for it. */
#define HELPER_TURN SECOND

static uint32_t usable_processors(void)
{
    cpu_set_t set;

    return sched_getaffinity(0, sizeof set, &set) == 0 ? (uint32_t)CPU_COUNT(&set) : 1;
}

void receiver_init(struct receiver *receiver, int device)
{
    *receiver = (struct receiver){
        .device = device,
        .blocking = (fcntl(device, F_GETFL) & O_NONBLOCK) == 0,
        .load = open("/proc/loadavg", O_RDONLY | O_CLOEXEC),
        .uptime = open("/proc/uptime", O_RDONLY | O_CLOEXEC),
        .processors = (uint32_t)sysconf(_SC_NPROCESSORS_ONLN),
        .may_be_helped = usable_processors() > 1,
    };
}

void receiver_destroy(struct receiver *receiver)
{
    if (receiver->load >= 0) {
        close(receiver->load);
    }
    if (receiver->uptime >= 0) {
        close(receiver->uptime);
    }
}

static bool set_blocking(struct receiver *receiver, bool blocking)
{
    if (receiver->blocking != blocking &&
        fcntl(receiver->device, F_SETFL, blocking ? 0 : O_NONBLOCK) == 0) {
        receiver->blocking = blocking;
    }
    return receiver->blocking == blocking;
}

static ssize_t receive(struct receiver *receiver, bool blocking, uint8_t *buffer, size_t capacity)
{
    set_blocking(receiver, blocking);

    const ssize_t length = read(receiver->device, buffer, capacity);
    return length >= 0 ? length : -errno;
}

static bool has_request(const struct receiver *receiver, int timeout)
{
    return poll(&(struct pollfd){.fd = receiver->device, .events = POLLIN}, 1, timeout) > 0;
}

bool receiver_has_backlog(const struct receiver *receiver)
{
    return has_request(receiver, 0);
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

/* For how long the processors have been idle, in all: the 5.25 in "3.50 5.25". 0 if unknown. */
static uint64_t idle_time(const struct receiver *receiver)
{
    char text[64] = "";
    char *field = NULL;

    if (pread(receiver->uptime, text, sizeof text - 1, 0) <= 0 ||
        (field = strchr(text, ' ')) == NULL) {
        return 0;
    }
    const uint64_t seconds = strtoull(field, &field, 10);
    return seconds * SECOND + (*field == '.' ? strtoull(field + 1, NULL, 10) * IDLE_RESOLUTION : 0);
}

/* Now and then, notes how many threads want a processor. True if it has. */
static bool look_at_load(struct receiver *receiver, uint64_t now)
{
    if (now < receiver->next_look) {
        return false;
    }
    receiver->next_look = now + LOOK_INTERVAL;
    if (runnable_threads(receiver) > receiver->processors) {
        receiver->crowding += receiver->crowding < MAX_CROWDING;
    } else {
        receiver->crowding -= receiver->crowding > 0;
    }
    return true;
}

/* True while others have been waiting for a processor at most of the recent looks. */
static bool is_crowded(const struct receiver *receiver)
{
    return receiver->crowding > MAX_CROWDING / 2;
}

/* The count of runnable threads cannot tell this: it includes the caller that was just answered. */
bool receiver_wants_help(struct receiver *receiver)
{
    const uint64_t now = monotonic_now();
    const bool was_busy = now < receiver->next_look + LOOK_INTERVAL;

    if (!look_at_load(receiver, now)) {
        return false;
    }
    if (!receiver->may_be_helped || !was_busy || !has_request(receiver, 0)) {
        receiver->behind_since = 0;
        return false;
    }
    const uint64_t idle = idle_time(receiver);
    bool has_spare = false;

    if (receiver->behind_since != 0) {
        const uint64_t needed = (now - receiver->behind_since) / 100 * IDLE_PERCENT_FOR_HELP;

        if (max_u64(idle - receiver->idle_then, needed) <= IDLE_EVIDENCE) {
            return false;
        }
        has_spare = idle >= receiver->idle_then + needed;
    }
    receiver->behind_since = now;
    receiver->idle_then = idle;
    return has_spare && set_blocking(receiver, false);
}

struct receiver receiver_for_helper(const struct receiver *receiver)
{
    return (struct receiver){.device = receiver->device,
                             .load = receiver->load,
                             .processors = receiver->processors,
                             .turn_ends = monotonic_now() + HELPER_TURN};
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

ssize_t receiver_next(struct receiver *receiver, uint64_t spin, bool has_helpers, uint8_t *buffer,
                      size_t capacity)
{
    ssize_t length = -EAGAIN;

    if (spin != receiver->spin && spin > 0) {
        receiver->spin = spin;
        receiver->penalty = receiver->pause = receiver->crowding = 0;
    }
    if (receiver->pause > 0) {
        receiver->pause--;
    } else if (spin > 0 && !is_crowded(receiver)) {
        length = poll_briefly(receiver, monotonic_now() + spin, buffer, capacity);
    }
    if (length != -EAGAIN) {
        return length;
    }
    if (has_helpers && !has_request(receiver, -1)) {
        return -EINTR;
    }
    return receive(receiver, !has_helpers, buffer, capacity);
}

ssize_t receiver_next_to_help(struct receiver *receiver, uint8_t *buffer, size_t capacity)
{
    for (uint64_t now; (now = monotonic_now()) < receiver->turn_ends;) {
        look_at_load(receiver, now);

        const ssize_t length =
            poll_briefly(receiver, is_crowded(receiver) ? 0 : now + HELPER_SPIN, buffer, capacity);
        if (length != -EAGAIN || !has_request(receiver, HELPER_PATIENCE_MS)) {
            return length;
        }
    }
    return -EAGAIN;
}
