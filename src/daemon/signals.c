#include "config.h"

#include "daemon/signals.h"

#include <signal.h>
#include <string.h>
#include <sys/signalfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/util.h"

/* The kernel's first real-time signal, which the C library keeps for cancelling threads. */
#define CANCEL_SIGNAL 32

void signals_prepare(void)
{
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
}

/* The C library will neither block nor ignore it, so it gets a raw copy of SIGPIPE's action. */
static void ignore_cancel_signal(void)
{
    struct sigaction ignored; /* room enough for the kernel's own layout */

    if (syscall(SYS_rt_sigaction, SIGPIPE, NULL, &ignored, _NSIG / 8) == 0) {
        syscall(SYS_rt_sigaction, CANCEL_SIGNAL, &ignored, NULL, _NSIG / 8);
    }
}

int signals_catch(struct failure *failure)
{
    static const int harmless[] = {SIGCHLD, SIGCONT, SIGURG,  SIGWINCH, SIGTSTP,
                                   SIGTTIN, SIGTTOU, SIGPIPE, SIGXFSZ};
    struct sigaction hangup;
    sigset_t signals;

    /* A real fault still kills: the kernel does not let its signal be blocked. */
    sigfillset(&signals);
    for (size_t i = 0; i < LENGTH(harmless); i++) {
        sigdelset(&signals, harmless[i]);
    }
    /* Under nohup. */
    if (sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler == SIG_IGN) {
        sigdelset(&signals, SIGHUP);
    }
    sigprocmask(SIG_BLOCK, &signals, NULL);
    ignore_cancel_signal();
    /* Threads that a runtime starts for itself leave this one unblocked, for seccomp's sake. */
    signal(SIGSYS, SIG_IGN);

    const int descriptor = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
    return descriptor >= 0 ? descriptor
                           : failure_from_errno(failure, "the daemon", "catch signals");
}

enum signal_action signals_take(int descriptor, const struct logger *logger)
{
    struct signalfd_siginfo signal;

    if (read(descriptor, &signal, sizeof signal) != sizeof signal) {
        return SIGNAL_IGNORE;
    }
    switch (signal.ssi_signo) {
    case SIGTERM:
    case SIGINT:
    case SIGHUP:
    case SIGQUIT:
    case SIGABRT: /* after these two, the sender usually goes on to SIGKILL */
    case SIGXCPU:
        return SIGNAL_STOP;
    case SIGUSR1:
        return SIGNAL_REOPEN_LOG;
    default:
        log_message(logger, BC_LOG_DEBUG, "ignored a signal: %s", strsignal((int)signal.ssi_signo));
        return SIGNAL_IGNORE;
    }
}
