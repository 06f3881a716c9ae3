#include "config.h"

#include "image/child/process.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/monotonic.h"

/* mount(8) gives its helpers no PATH. */
#define DEFAULT_PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
#define POLL_INTERVAL (2 * MILLISECOND)
/* A process that is stuck in the kernel takes no signal. It then keeps the image's lock. */
#define KILL_TIMEOUT (5 * SECOND)
#define PID_PREFIX "LISTEN_PID="
#define PID_DIGITS 10

/* The descriptors of the new process. Socket activation fixes the listener's. */
enum {
    LISTENER = 3,
    LOCK = PROCESS_LOCK_DESCRIPTOR,
    REPORT, /* closed by a successful exec, and otherwise gets its errno */
    DESCRIPTORS
};

/* Made before the fork, after which nothing may allocate. */
struct launch {
    const struct process_plan *plan;
    const int *lifeline;
    int descriptors[DESCRIPTORS];
    const char **environment;
    char listen_pid[sizeof PID_PREFIX + PID_DIGITS];
};

int process_find_program(const char *name, char path[PATH_MAX])
{
    const char *const folders = getenv("PATH");
    const char *folder = folders != NULL ? folders : DEFAULT_PATH;
    struct stat status;
    int error = -ENOENT;

    if (strchr(name, '/') != NULL) {
        return snprintf(path, PATH_MAX, "%s", name) < PATH_MAX ? 0 : -ENAMETOOLONG;
    }
    for (;; folder++) {
        const int length = (int)strcspn(folder, ":");

        if (snprintf(path, PATH_MAX, "%.*s%s/%s", length, folder, length == 0 ? "." : "", name) <
                PATH_MAX &&
            stat(path, &status) == 0 && S_ISREG(status.st_mode)) {
            if (access(path, X_OK) == 0) {
                return 0;
            }
            error = -EACCES;
        }
        if (*(folder += length) == '\0') {
            return error;
        }
    }
}

static const char **make_environment(const char *listen_pid)
{
    size_t count = 0;

    while (environ[count] != NULL) {
        count++;
    }
    const char **const all = calloc(count + 3, sizeof *all);
    if (all == NULL) {
        return NULL;
    }
    const char **next = all;
    *next++ = "LISTEN_FDS=1";
    *next++ = listen_pid;
    for (size_t i = 0; i < count; i++) {
        if (strncmp(environ[i], "LISTEN_", strlen("LISTEN_")) != 0) {
            *next++ = environ[i];
        }
    }
    return all;
}

static void write_own_id(char *out)
{
    size_t digits = 0;

    for (pid_t rest = getpid(); rest > 0; rest /= 10) {
        digits++;
    }
    out[digits] = '\0';
    for (pid_t rest = getpid(); rest > 0; rest /= 10) {
        out[--digits] = (char)('0' + rest % 10);
    }
}

/*
 * The parent keeps both ends of this pipe. Whichever is closed first, the kernel signals the owner
 * of the other, which is the new process group. PR_SET_PDEATHSIG would reach one process only,
 * would fire when a thread ends, and is lost when a server changes its user.
 */
static bool arm_lifeline(const int lifeline[2])
{
    for (size_t i = 0; i < 2; i++) {
        if (fcntl(lifeline[i], F_SETOWN, -getpid()) != 0 ||
            fcntl(lifeline[i], F_SETSIG, SIGKILL) != 0 ||
            fcntl(lifeline[i], F_SETFL, O_ASYNC) != 0) {
            return false;
        }
    }
    return true;
}

/* By way of higher numbers, since any of them may have a number that another is to get. */
static bool place_descriptors(const int wanted[DESCRIPTORS], int *report)
{
    int moved[DESCRIPTORS];

    for (int i = 0; i < DESCRIPTORS; i++) {
        if ((moved[i] = fcntl(wanted[i], F_DUPFD, DESCRIPTORS)) < 0) {
            return false;
        }
    }
    *report = moved[REPORT];
    for (int i = 0; i < DESCRIPTORS; i++) {
        if (dup3(moved[i], i, i == REPORT ? O_CLOEXEC : 0) < 0) {
            return false;
        }
    }
    *report = REPORT;
    /* Before Linux 5.9 there is no close_range. Ours are all low. */
    if (syscall(SYS_close_range, DESCRIPTORS, ~0U, 0) != 0) {
        for (int other = DESCRIPTORS; other < 1024; other++) {
            close(other);
        }
    }
    return true;
}

static void reset_signals(void)
{
    const struct sigaction standard = {.sa_handler = SIG_DFL};
    sigset_t none;

    for (int number = 1; number < NSIG; number++) {
        sigaction(number, &standard, NULL);
    }
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

/* Runs in the parent's memory, with all signals blocked. */
static __attribute__((noinline)) _Noreturn void become_server(struct launch *launch)
{
    const struct process_plan *const plan = launch->plan;
    int report = launch->descriptors[REPORT];

    write_own_id(launch->listen_pid + strlen(PID_PREFIX));
    if (setsid() >= 0 && arm_lifeline(launch->lifeline) && fchdir(plan->directory) == 0 &&
        place_descriptors(launch->descriptors, &report)) {
        reset_signals();
        execve(plan->program, (char *const *)plan->command, (char *const *)launch->environment);
    }
    const int error = errno;
    _exit(write(report, &error, sizeof error) > 0 ? 127 : 126);
}

/* fork would copy the page tables of the whole cache, and posix_spawn cannot set LISTEN_PID. */
static pid_t fork_server(struct launch *launch)
{
    sigset_t all;
    sigset_t before;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);

    /* NOLINTBEGIN(*vfork,clang-analyzer-unix.Vfork): it makes system calls only */
    const pid_t id = vfork();
    if (id == 0) {
        become_server(launch);
    }
    /* NOLINTEND(*vfork,clang-analyzer-unix.Vfork) */
    const pid_t result = id > 0 ? id : -errno;

    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return result;
}

/* Kills whatever is left of the process group. */
static void cut_lifeline(struct process *process)
{
    close(process->lifeline[0]);
    close(process->lifeline[1]);
    process->id = 0;
}

static int launch_and_confirm(struct process *process, struct launch *launch)
{
    int report[2];
    int error = 0;

    if (pipe2(report, O_CLOEXEC) != 0) {
        return -errno;
    }
    launch->descriptors[REPORT] = report[1];

    const pid_t id = fork_server(launch);
    close(report[1]);
    if (id > 0 && TEMP_FAILURE_RETRY(read(report[0], &error, sizeof error)) > 0) {
        TEMP_FAILURE_RETRY(waitpid(id, NULL, 0));
    }
    close(report[0]);
    process->id = id;
    return id < 0 ? id : -error;
}

int process_start(struct process *process, const struct process_plan *plan)
{
    if (pipe2(process->lifeline, O_CLOEXEC) != 0) {
        return -errno;
    }
    const int null = open("/dev/null", O_RDONLY | O_CLOEXEC);
    int error = null >= 0 ? 0 : -errno;
    struct launch launch = {
        .plan = plan,
        .lifeline = process->lifeline,
        .descriptors = {null, plan->output, plan->output, plan->listener, plan->lock},
        .listen_pid = PID_PREFIX,
    };

    if (error == 0) {
        launch.environment = make_environment(launch.listen_pid);
        error = launch.environment != NULL ? launch_and_confirm(process, &launch) : -ENOMEM;
        free(launch.environment);
        close(null);
    }
    if (error != 0) {
        cut_lifeline(process);
    }
    return error;
}

bool process_await_exit(struct process *process, uint64_t timeout)
{
    const uint64_t deadline = monotonic_now() + timeout;

    while (process->id != 0) {
        if (waitpid(process->id, &process->status, WNOHANG) != 0) {
            cut_lifeline(process);
        } else if (monotonic_now() >= deadline) {
            return false;
        } else {
            monotonic_sleep(POLL_INTERVAL);
        }
    }
    return true;
}

bool process_stop(struct process *process, uint64_t timeout)
{
    if (process->id != 0) {
        kill(process->id, SIGTERM);
        kill(-process->id, SIGCONT);
    }
    if (process_await_exit(process, timeout)) {
        return true;
    }
    kill(-process->id, SIGKILL);
    if (!process_await_exit(process, KILL_TIMEOUT)) {
        process->stuck = true;
        cut_lifeline(process);
    }
    return false;
}
