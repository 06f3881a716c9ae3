#include "config.h"

#include "base/subprocess.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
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
        error = posix_spawn(&child, command[0], &actions, NULL, (char *const *)command, environ);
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
