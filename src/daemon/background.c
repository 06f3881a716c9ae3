#include "config.h"

#include "daemon/background.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/program.h"
#include "image/uri.h"

#ifndef PR_SET_IO_FLUSHER
#define PR_SET_IO_FLUSHER 57
#endif

static int parent_pipe = -1;

/* The caller's descriptors. Until the daemon is ready, a path such as /dev/fd/3 may need one. */
static int *inherited;
static size_t inherited_count;

/* A URI's key or certificates are read again at each connection. */
static bool is_named_in(const struct image_source *image, int descriptor)
{
    char name[32];
    const int length = snprintf(name, sizeof name, "/fd/%d", descriptor);
    const char *const uri = image->name != NULL && uri_is_meant(image->name) ? image->name : "";
    const char *const found = strstr(uri, name);

    return found != NULL && strspn(found + length, "0123456789") == 0;
}

static void list_inherited(const struct image_source *image)
{
    DIR *const directory = opendir("/proc/self/fd");

    if (directory == NULL) {
        return;
    }
    for (const struct dirent *entry; (entry = readdir(directory)) != NULL;) {
        const int descriptor = (int)strtol(entry->d_name, NULL, 10);

        /* What came through exec has no FD_CLOEXEC. It gets it now, for our own children. */
        if (descriptor > STDERR_FILENO && fcntl(descriptor, F_GETFD) == 0 &&
            fcntl(descriptor, F_SETFD, FD_CLOEXEC) == 0 && !is_named_in(image, descriptor)) {
            int *const longer = reallocarray(inherited, inherited_count + 1, sizeof *longer);

            if (longer != NULL) {
                inherited = longer;
                inherited[inherited_count++] = descriptor;
            }
        }
    }
    closedir(directory);
}

static void close_inherited(void)
{
    while (inherited_count > 0) {
        close(inherited[--inherited_count]);
    }
    free(inherited);
    inherited = NULL;
}

static _Noreturn void await_child(pid_t child, int pipe)
{
    char ready = 0;
    int status = 0;

    if (TEMP_FAILURE_RETRY(read(pipe, &ready, 1)) == 1) {
        _exit(EXIT_SUCCESS);
    }
    if (waitpid(child, &status, 0) == child && WIFSIGNALED(status)) {
        program_say(0, "the daemon ended before it was ready: %s", strsignal(WTERMSIG(status)));
    }
    _exit(EXIT_FAILURE);
}

int daemon_fork(const struct image_source *image, struct failure *failure)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) != 0) {
        return failure_from_errno(failure, "the daemon", "start");
    }
    const pid_t child = fork();
    if (child < 0) {
        return failure_from_errno(failure, "the daemon", "start");
    }
    if (child > 0) {
        close(ends[1]);
        await_child(child, ends[0]);
    }
    close(ends[0]);
    parent_pipe = ends[1];
    list_inherited(image);
    return 0;
}

void daemon_ready(void)
{
    if (chdir("/") != 0) {
        /* Staying only keeps the working directory's filesystem busy. */
    }
    if (parent_pipe < 0) {
        return;
    }
    /* Only now, so that Ctrl-C can end a wait for the image's lock. */
    setsid();
    close_inherited();

    const int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int descriptor = STDIN_FILENO; null >= 0 && descriptor <= STDERR_FILENO; descriptor++) {
        dup2(null, descriptor);
    }
    if (null >= 0) {
        close(null);
    }
    if (write(parent_pipe, "", 1) != 1) {
        /* The parent was killed. The mount is up all the same. */
    }
    close(parent_pipe);
}

void daemon_prepare(void)
{
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
    /* An ignored SIGCHLD is inherited, and would hide fusermount3's result from libfuse. */
    signal(SIGCHLD, SIG_DFL);
}
