#include "config.h"

#include "trace/recorder.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/util.h"
#include "base/wait.h"

/* Not the mounted file's path, so that replaying the writes cannot hit that file by accident. */
#define FILE_NAME "disk"

#define BUFFER_BYTES (512 * KIB)
#define WRITE_DELAY (200 * MILLISECOND) /* how long a line may wait for company */
#define PATIENCE (5 * SECOND)           /* how long a request waits for room */
#define MAX_LENGTH (1024 * MIB)         /* fio keeps a length in 32 bits */

struct recorder {
    int descriptor;
    const struct logger *logger;
    pthread_t thread;
    off_t whole_lines; /* how much of the file they are; the thread's */

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t filled;
    pthread_cond_t emptied;
    bool stopping;
    bool abandoned;
    char *filling; /* one of the buffers; the thread writes from the other */
    size_t used;
    char buffers[2][BUFFER_BYTES];
};

/* The lock is held. */
static void abandon(struct recorder *recorder, const char *reason)
{
    if (!recorder->abandoned) {
        recorder->abandoned = true;
        pthread_cond_broadcast(&recorder->emptied);
        log_message(recorder->logger, BC_LOG_WARN, "the trace ends here, and the mount goes on: %s",
                    reason);
    }
}

static int write_lines(struct recorder *recorder, const char *lines, size_t length)
{
    for (size_t done = 0; done < length;) {
        const ssize_t count = write(recorder->descriptor, lines + done, length - done);

        if (count <= 0) {
            const int error = count < 0 ? errno : EIO;
            const char *const last = memrchr(lines, '\n', done);

            /* Half a line would make the whole recording unreadable, or wrong. */
            if (ftruncate(recorder->descriptor,
                          recorder->whole_lines + (last != NULL ? last + 1 - lines : 0)) != 0) {
                /* It is no regular file. */
            }
            return -error;
        }
        done += (size_t)count;
    }
    recorder->whole_lines += (off_t)length;
    return 0;
}

static void *write_out(void *argument)
{
    struct recorder *const recorder = argument;
    int error = 0;

    pthread_mutex_lock(&recorder->lock);
    while (error == 0 && (recorder->used > 0 || !recorder->stopping)) {
        if (recorder->used == 0) {
            wait_for(&recorder->filled, &recorder->lock);
            continue;
        }
        if (recorder->used < BUFFER_BYTES / 2 && !recorder->stopping) {
            wait_until(&recorder->filled, &recorder->lock, monotonic_now() + WRITE_DELAY);
        }
        const char *const lines = recorder->filling;
        const size_t length = recorder->used;

        recorder->filling = recorder->buffers[lines == recorder->buffers[0]];
        recorder->used = 0;
        pthread_cond_broadcast(&recorder->emptied);
        pthread_mutex_unlock(&recorder->lock);
        error = write_lines(recorder, lines, length);
        pthread_mutex_lock(&recorder->lock);
    }
    if (error != 0) {
        abandon(recorder, strerror(-error));
    }
    pthread_mutex_unlock(&recorder->lock);
    return NULL;
}

static void append(struct recorder *recorder, const char *line)
{
    const size_t length = strlen(line);
    uint64_t deadline = 0;

    pthread_mutex_lock(&recorder->lock);
    while (!recorder->abandoned && recorder->used + length > BUFFER_BYTES) {
        deadline = deadline != 0 ? deadline : monotonic_now() + PATIENCE;
        if (monotonic_now() < deadline) {
            wait_until(&recorder->emptied, &recorder->lock, deadline);
        } else {
            abandon(recorder, "its file does not keep up");
        }
    }
    if (!recorder->abandoned) {
        const size_t before = recorder->used;

        memcpy(recorder->filling + before, line, length);
        recorder->used += length;
        if (before == 0 || (before < BUFFER_BYTES / 2 && recorder->used >= BUFFER_BYTES / 2)) {
            pthread_cond_signal(&recorder->filled);
        }
    }
    pthread_mutex_unlock(&recorder->lock);
}

void recorder_add(struct recorder *recorder, enum recorded kind, uint64_t offset, uint64_t length)
{
    static const char *const names[] = {"read", "write", "trim", "sync"};
    const uint64_t end = offset + length;

    if (recorder == NULL || (length == 0 && kind != RECORDED_SYNC)) {
        return;
    }
    do {
        char line[80];

        snprintf(line, sizeof line, FILE_NAME " %s %" PRIu64 " %" PRIu64 "\n", names[kind], offset,
                 min_u64(end - offset, MAX_LENGTH));
        append(recorder, line);
        offset += MAX_LENGTH;
    } while (offset < end);
}

static void free_recorder(struct recorder *recorder)
{
    pthread_cond_destroy(&recorder->emptied);
    pthread_cond_destroy(&recorder->filled);
    pthread_mutex_destroy(&recorder->lock);
    free(recorder);
}

int recorder_start(int descriptor, const struct logger *logger, struct recorder **started)
{
    /* EINVAL is for a pipe or a device, which has nothing to empty. */
    if (fcntl(descriptor, F_SETFL, 0) != 0 || (ftruncate(descriptor, 0) != 0 && errno != EINVAL)) {
        return -errno;
    }
    struct recorder *const recorder = calloc(1, sizeof *recorder);
    if (recorder == NULL) {
        return -ENOMEM;
    }
    recorder->descriptor = descriptor;
    recorder->logger = logger;
    recorder->filling = recorder->buffers[0];
    pthread_mutex_init(&recorder->lock, NULL);
    wait_init(&recorder->filled);
    wait_init(&recorder->emptied);
    append(recorder, "fio version 2 iolog\n" FILE_NAME " add\n" FILE_NAME " open\n");

    const int error = thread_start(&recorder->thread, "bc-recorder", write_out, recorder);
    if (error != 0) {
        free_recorder(recorder);
        return error;
    }
    *started = recorder;
    return 0;
}

void recorder_stop(struct recorder *recorder)
{
    if (recorder == NULL) {
        return;
    }
    append(recorder, FILE_NAME " close\n");
    pthread_mutex_lock(&recorder->lock);
    recorder->stopping = true;
    pthread_cond_signal(&recorder->filled);
    pthread_mutex_unlock(&recorder->lock);

    /* A pipe that nobody drains must not keep the daemon, and the image's lock, for ever. */
    const struct timespec deadline = monotonic_timespec(monotonic_read(CLOCK_REALTIME) + PATIENCE);
    if (pthread_timedjoin_np(recorder->thread, NULL, &deadline) != 0) {
        pthread_cancel(recorder->thread);
        pthread_join(recorder->thread, NULL);
        abandon(recorder, "its file does not keep up");
    }
    free_recorder(recorder);
}
