#include "config.h"

#include "base/subprocess.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

int subprocess_run(const char *const *command, enum subprocess_output output)
{
    posix_spawn_file_actions_t actions;
    pid_t child = 0;
    int status = 0;

    int error = posix_spawn_file_actions_init(&actions);
    if (error != 0) {
        return -error;
    }
    if (output == SUBPROCESS_QUIET) {
        error = posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    }
    if (error == 0) {
        error = posix_spawnp(&child, command[0], &actions, NULL, (char *const *)command, environ);
    }
    posix_spawn_file_actions_destroy(&actions);
    if (error != 0) {
        return -error;
    }
    if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0) {
        return -errno;
    }
    return WIFEXITED(status) ? WEXITSTATUS(status) : -EINTR;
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
