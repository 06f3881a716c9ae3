/*
 * A server's process. It is started by systemd's socket activation, with no shell, in a session of
 * its own. Neither it nor its process group outlives the caller's process, however that ends.
 */
#ifndef IMAGE_CHILD_PROCESS_H
#define IMAGE_CHILD_PROCESS_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Where the process finds the lock. */
#define PROCESS_LOCK_DESCRIPTOR 4

struct process_plan {
    const char *program; /* its path */
    const char *const *command;
    int directory; /* its working directory */
    int listener;
    int output; /* for standard output and standard error */
    int lock;   /* stays open in it, so that the image is locked for as long as it can write */
};

struct process {
    pid_t id; /* 0 if there is none */
    int lifeline[2];
    int status; /* of the last one, as from waitpid */
    bool stuck; /* one has outlived SIGKILL, and was left behind */
};

/* Looks a name without a slash up in PATH. */
int process_find_program(const char *name, char path[PATH_MAX]);

/* Returns once the program runs, or with the error that kept it from that. */
int process_start(struct process *process, const struct process_plan *plan);

/* Waits up to so many nanoseconds. True if there is no process any more. */
bool process_await_exit(struct process *process, uint64_t timeout);

/* SIGTERM, and SIGKILL after the timeout. False if that was needed. */
bool process_stop(struct process *process, uint64_t timeout);

#endif
