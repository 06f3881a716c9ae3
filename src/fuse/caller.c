#include "config.h"

#include "fuse/caller.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/util.h"
#include "base/wait.h"

/* A caller that has sent its request may still need a processor in order to fall asleep. */
#define SLEEP_TIMEOUT SECOND

/* The number in a line of a status file; 0 if the line is missing or holds several. */
static pid_t read_status(const char *path, const char *key)
{
    FILE *const status = fopen(path, "re");
    char *line = NULL;
    size_t capacity = 0;
    pid_t value = 0;

    if (status == NULL) {
        return 0;
    }
    while (getline(&line, &capacity, status) > 0) {
        if (strncmp(line, key, strlen(key)) == 0) {
            char *end = NULL;
            const long number = strtol(line + strlen(key), &end, 10);

            value = *end == '\n' ? (pid_t)number : 0;
            break;
        }
    }
    free(line);
    fclose(status);
    return value;
}

/* NSpid has one number for each namespace from that of /proc down to ours. */
static bool is_visible(pid_t thread)
{
    return thread > 0 && read_status("/proc/self/status", "NSpid:") == getpid();
}

int caller_open_process(pid_t thread)
{
    char path[64];

    snprintf(path, sizeof path, "/proc/%d/status", thread);
    const pid_t process = is_visible(thread) ? read_status(path, "Tgid:") : 0;
    snprintf(path, sizeof path, "/proc/%d", process);
    return process > 0 ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
}

bool caller_is_in_process(pid_t thread, int process)
{
    char path[64];

    snprintf(path, sizeof path, "task/%d", thread);
    return thread > 0 && process >= 0 && faccessat(process, path, F_OK, 0) == 0;
}

/* The text is the call's number, its arguments, the stack pointer and the program counter. */
static enum caller_call classify(const char *text)
{
    static const long writes[] = {SYS_write,    SYS_pwrite64,  SYS_writev,
                                  SYS_pwritev,  SYS_pwritev2,  SYS_splice,
                                  SYS_sendfile, SYS_io_submit, SYS_copy_file_range};
    const char *const counter = strrchr(text, ' ');
    const long number = strtol(text, NULL, 10);

    /* io_uring's workers have no counter, and show the call of the thread that started them. */
    if (counter == NULL || strtoull(counter, NULL, 16) == 0) {
        return CALL_UNKNOWN;
    }
    for (size_t i = 0; i < LENGTH(writes); i++) {
        if (number == writes[i]) {
            return CALL_WRITE;
        }
    }
    return number == SYS_ftruncate ? CALL_FTRUNCATE : CALL_UNKNOWN;
}

enum caller_call caller_system_call(pid_t thread)
{
    const uint64_t deadline = monotonic_now() + SLEEP_TIMEOUT;
    char text[256];
    ssize_t length = 0;

    snprintf(text, sizeof text, "/proc/%d/syscall", thread);
    const int descriptor = is_visible(thread) ? open(text, O_RDONLY | O_CLOEXEC) : -1;
    if (descriptor < 0) {
        return CALL_UNKNOWN;
    }
    wait_announce();
    while ((length = pread(descriptor, text, sizeof text - 1, 0)) > 0 &&
           strncmp(text, "running", strlen("running")) == 0 && monotonic_now() < deadline) {
        monotonic_sleep(100 * MICROSECOND);
    }
    close(descriptor);
    text[length > 0 ? length : 0] = '\0';
    return classify(text);
}
