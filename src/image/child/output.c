#include "config.h"

#include "image/child/output.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/wait.h"

#define SEPARATOR "; "
/* As much as a pipe holds, so that a child that never stops printing cannot keep the lock. */
#define MOST_AT_ONCE (64 * KIB)

static void log_line(struct child_output *output, const char *line)
{
    log_limited(output->logger, &output->limit, BC_LOG_WARN, "%s: %s", output->name, line);
}

/* Older lines make room. */
static void hold(char held[OUTPUT_HELD_BYTES], const char *line)
{
    while (*held != '\0' && strlen(held) + strlen(SEPARATOR) + strlen(line) >= OUTPUT_HELD_BYTES) {
        const char *const second = strstr(held, SEPARATOR);
        const char *const rest = second != NULL ? second + strlen(SEPARATOR) : "";

        memmove(held, rest, strlen(rest) + 1);
    }
    const size_t used = strlen(held);
    snprintf(held + used, OUTPUT_HELD_BYTES - used, "%s%s", used > 0 ? SEPARATOR : "", line);
}

static void enforce_guard(const struct child_output *output)
{
    if (output->ignores_socket && output->guarded > 0) {
        kill(-output->guarded, SIGKILL);
    }
}

static void end_line(struct child_output *output)
{
    char censored[OUTPUT_HELD_BYTES];

    output->line[min_u64(output->length, sizeof output->line - 1)] = '\0';
    output->length = 0;
    if (strstr(output->line, OUTPUT_SOCKET_IGNORED) != NULL) {
        output->ignores_socket = true;
        enforce_guard(output);
    }
    secrets_censor(output->secrets, output->line, NULL, censored, sizeof censored);
    if (*censored != '\0' && output->logging) {
        log_line(output, censored);
    } else if (*censored != '\0') {
        hold(output->held, censored);
    }
}

static void read_pipe(struct child_output *output)
{
    char bytes[PIPE_BUF];
    ssize_t count = 0;

    for (uint64_t total = 0;
         total < MOST_AT_ONCE && (count = read(output->pipe[0], bytes, sizeof bytes)) > 0;
         total += (uint64_t)count) {
        for (ssize_t i = 0; i < count; i++) {
            if (bytes[i] == '\n' || bytes[i] == '\r') {
                end_line(output);
            } else if (output->length++ < sizeof output->line) {
                output->line[output->length - 1] = bytes[i];
            }
        }
    }
}

static void *keep_reading(void *argument)
{
    struct child_output *const output = argument;
    struct pollfd events[] = {{output->pipe[0], POLLIN, 0}, {output->stop, POLLIN, 0}};

    while (events[1].revents == 0) {
        poll(events, LENGTH(events), -1);
        pthread_mutex_lock(&output->lock);
        read_pipe(output);
        pthread_mutex_unlock(&output->lock);
    }
    return NULL;
}

static void close_descriptors(struct child_output *output)
{
    close(output->pipe[0]);
    close(output->pipe[1]);
    if (output->stop >= 0) {
        close(output->stop);
    }
    pthread_mutex_destroy(&output->lock);
}

int child_output_start(struct child_output *output)
{
    if (pipe2(output->pipe, O_CLOEXEC) != 0) {
        return -errno;
    }
    pthread_mutex_init(&output->lock, NULL);
    output->stop = eventfd(0, EFD_CLOEXEC);

    const int error = output->stop >= 0 && fcntl(output->pipe[0], F_SETFL, O_NONBLOCK) == 0
                          ? thread_start(&output->thread, "bc-child", keep_reading, output)
                          : -errno;
    output->has_thread = error == 0;
    if (error != 0) {
        close_descriptors(output);
    }
    return error;
}

void child_output_stop(struct child_output *output)
{
    if (output->has_thread) {
        eventfd_write(output->stop, 1);
        pthread_join(output->thread, NULL);
        end_line(output);
        close_descriptors(output);
        output->has_thread = false;
    }
}

void child_output_take(struct child_output *output, char text[OUTPUT_HELD_BYTES])
{
    pthread_mutex_lock(&output->lock);
    read_pipe(output);
    end_line(output);
    memcpy(text, output->held, sizeof output->held);
    *output->held = '\0';
    pthread_mutex_unlock(&output->lock);
}

void child_output_guard(struct child_output *output, pid_t group)
{
    if (output->has_thread) {
        pthread_mutex_lock(&output->lock);
        output->guarded = group;
        enforce_guard(output);
        pthread_mutex_unlock(&output->lock);
    }
}

void child_output_release(struct child_output *output)
{
    pthread_mutex_lock(&output->lock);
    if (*output->held != '\0') {
        log_line(output, output->held);
    }
    *output->held = '\0';
    output->logging = true;
    pthread_mutex_unlock(&output->lock);
}
