#include "config.h"

#include "fuse/daemon.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/program.h"

#ifndef PR_SET_IO_FLUSHER
#define PR_SET_IO_FLUSHER 57
#endif

static int parent_pipe = -1;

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

int daemon_fork(struct failure *failure)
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
    /* Both would kill a process that holds the only copy of dirty pages. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    /* An ignored SIGCHLD is inherited, and would hide fusermount3's result from libfuse. */
    signal(SIGCHLD, SIG_DFL);
}

int daemon_catch_signals(struct failure *failure)
{
    struct sigaction hangup;
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    /* Unless it runs under nohup. */
    if (sigaction(SIGHUP, NULL, &hangup) != 0 || hangup.sa_handler != SIG_IGN) {
        sigaddset(&signals, SIGHUP);
    }
    sigprocmask(SIG_BLOCK, &signals, NULL);

    const int descriptor = signalfd(-1, &signals, SFD_CLOEXEC);
    return descriptor >= 0 ? descriptor
                           : failure_from_errno(failure, "the daemon", "catch signals");
}
