/*
 * What /proc says about the thread behind a request. Nothing is known of thread 0, which stands for
 * all callers in other pid namespaces, nor of any thread if /proc belongs to another namespace.
 */
#ifndef FUSE_CALLER_H
#define FUSE_CALLER_H

#include <stdbool.h>
#include <sys/types.h>

/*
 * A descriptor for the thread's process, or -1. It is tied to that process and not to its number,
 * so it never matches a later one. The thread must be waiting for our reply.
 */
int caller_open_process(pid_t thread);

bool caller_is_in_process(pid_t thread, int process);

enum caller_call {
    CALL_UNKNOWN,
    CALL_FTRUNCATE,
    CALL_WRITE
};

/* The system call in which the thread waits for our reply. It takes the right to trace it. */
enum caller_call caller_system_call(pid_t thread);

#endif
