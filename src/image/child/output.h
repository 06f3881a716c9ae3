/*
 * What a child prints. A thread reads it, so that the child never waits, and logs it by the line.
 * At first the last lines are held instead, since they may be the reason that the mount fails. All
 * calls are thread-safe.
 */
#ifndef IMAGE_CHILD_OUTPUT_H
#define IMAGE_CHILD_OUTPUT_H

#include <pthread.h>
#include <stdbool.h>
#include <sys/types.h>

#include "base/log.h"
#include "image/secrets.h"

#define OUTPUT_LINE_BYTES 2048
#define OUTPUT_HELD_BYTES 800
/* What nbdkit says when it is not the process that got the socket. It then listens on TCP. */
#define OUTPUT_SOCKET_IGNORED "LISTEN_PID was not for us"

struct child_output {
    /* The user sets these three, and zeroes the rest. */
    const char *name;
    const struct secrets *secrets;
    const struct logger *logger;

    int pipe[2]; /* the child gets the second */
    int stop;    /* an eventfd */
    pthread_t thread;
    bool has_thread;

    pthread_mutex_t lock; /* guards the rest, and is held while the pipe is read */
    char line[OUTPUT_LINE_BYTES];
    size_t length; /* may be past the end of line, whose rest is then dropped */
    bool logging;
    bool ignores_socket;
    pid_t guarded;
    char held[OUTPUT_HELD_BYTES];
    struct log_limit limit;
};

/* After a failure nothing is left to stop. */
int child_output_start(struct child_output *output);

/* Logs what is left. Accepts one that has not started. */
void child_output_stop(struct child_output *output);

/* Takes in all that has been printed, and hands over what is held, as one line. */
void child_output_take(struct child_output *output, char text[OUTPUT_HELD_BYTES]);

/* Kills that process group as soon as the child says OUTPUT_SOCKET_IGNORED; with 0, none. */
void child_output_guard(struct child_output *output, pid_t group);

/* Logs what is held, and from now on each line. */
void child_output_release(struct child_output *output);

#endif
