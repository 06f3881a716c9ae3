#include "config.h"

#include "base/subprocess.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

/* Returns its id, or a negative errno. Its standard output is ours if to is negative. */
static pid_t start(const char *const *command, enum subprocess_output output, int to)
{
    posix_spawn_file_actions_t actions;
    pid_t child = 0;

    int error = posix_spawn_file_actions_init(&actions);
    if (error != 0) {
        return -error;
    }
    if (output == SUBPROCESS_QUIET) {
        error = posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    }
    if (error == 0 && to >= 0) {
        error = posix_spawn_file_actions_adddup2(&actions, to, STDOUT_FILENO);
    }
    if (error == 0) {
        error = posix_spawnp(&child, command[0], &actions, NULL, (char *const *)command, environ);
    }
    posix_spawn_file_actions_destroy(&actions);
    return error != 0 ? -error : child;
}

static int finish(pid_t child)
{
    int status = 0;

    if (child < 0) {
        return child;
    }
    if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0) {
        return -errno;
    }
    return WIFEXITED(status) ? WEXITSTATUS(status) : -EINTR;
}

int subprocess_run(const char *const *command, enum subprocess_output output)
{
    return finish(start(command, output, -1));
}

int subprocess_read(const char *const *command, char *output, size_t capacity)
{
    int ends[2];
    size_t used = 0;

    if (pipe2(ends, O_CLOEXEC) != 0) {
        return -errno;
    }
    const pid_t child = start(command, SUBPROCESS_QUIET, ends[1]);

    close(ends[1]);
    for (ssize_t count;
         (count = TEMP_FAILURE_RETRY(read(ends[0], output + used, capacity - 1 - used))) > 0;) {
        used += (size_t)count;
    }
    output[used] = '\0';
    close(ends[0]);
    return finish(child);
}

void subprocess_keep_only(int descriptor)
{
    /* Before Linux 5.9 there is no close_range. Ours are all low. */
    const int end = syscall(SYS_close_range, descriptor + 1, ~0U, 0) == 0 ? descriptor : 1024;

    for (int other = 0; other < end; other++) {
        if (other != descriptor) {
            close(other);
        }
    }
}
