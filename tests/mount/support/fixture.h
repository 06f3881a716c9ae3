/*
 * Real mounts for Check programs. Each test starts in an empty folder, where IMAGE is mounted to
 * show DISK. Whatever a test leaves running or mounted is cleaned up, also when it fails.
 * Every function here fails the test instead of returning an error.
 */
#ifndef TESTS_MOUNT_FIXTURE_H
#define TESTS_MOUNT_FIXTURE_H

#include "support/harness.h"

#include <errno.h>
#include <stdbool.h>
#include <sys/types.h>

#define IMAGE "image"
#define DISK "mnt/disk"

/* With these options, only an eviction, a full cache or an explicit request writes a page. */
#define LAZY "flush_on_close=no,dirty_expire=0"

#define PAGE ((size_t)4096)
#define MIB ((size_t)1024 * 1024)

/* Asserts that a system call fails with the given errno. */
#define assert_errno(call, wanted)                                                                 \
    do {                                                                                           \
        const bool failed = (call) == -1;                                                          \
        const int error = errno;                                                                   \
        ck_assert_msg(failed, "%s succeeded", #call);                                              \
        ck_assert_int_eq(error, wanted);                                                           \
    } while (0)

/* Asserts that a system call does not fail. */
#define assert_works(call)                                                                         \
    do {                                                                                           \
        if ((call) == -1) {                                                                        \
            ck_abort_msg("%s: %m", #call);                                                         \
        }                                                                                          \
    } while (0)

/* Takes the place of harness_begin. Skips the program if it cannot mount. */
TCase *fixture_begin(const char *name);

/* Skips the program if a tool that it needs is missing. Call it from main. */
void fixture_require(const char *tool);

/* False where a shared mapping needs kernel_cache. */
bool kernel_maps_direct_files(void);

/* Starts a program from PATH, where the build folder comes first. The arguments end with NULL. */
pid_t process_start(const char *const *arguments);

/* Waits for the process, and returns its exit status or 128 plus the signal that ended it. */
int process_wait(pid_t process);

/* Kills the process, and asserts that it had not ended by itself. */
void process_kill(pid_t process);

/* Waits until a running process has made path exist. */
void process_await_file(pid_t process, const char *path);

/* Mounts IMAGE with the formatted options, which may be empty, and returns the daemon. */
__attribute__((format(printf, 1, 2))) pid_t mount_start(const char *format, ...);

/* Unmounts, and asserts that the daemon exits with 0, which a sanitizer's report prevents. */
void mount_stop(pid_t daemon);

/* Runs body(0) to body(count - 1), each on a thread of its own, and waits for them all. */
void run_threads(size_t count, void (*body)(size_t index));

#endif
