#include "config.h"

#include "umount/flush.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <sys/inotify.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "base/progress.h"
#include "base/text.h"
#include "control/call.h"

static bool enter(const char *namespace)
{
    const int descriptor = open(namespace, O_RDONLY | O_CLOEXEC);

    /* setns refuses a root that is shared with a thread, such as a sanitizer starts. */
    return descriptor >= 0 && unshare(CLONE_FS) == 0 && setns(descriptor, CLONE_NEWNS) == 0;
}

int flush_drain(int root, enum control_drain_scope scope, struct control_drain *drain)
{
    struct progress progress = progress_start_now();
    uint64_t most = 0;
    int result = 0;

    *drain = (struct control_drain){.scope = scope};
    while ((result = call_exchange(root, CONTROL_DRAIN, drain)) == EINPROGRESS) {
        most = max_u64(most, drain->left_bytes);
        progress_print(&progress, 1 - (double)drain->left_bytes / (double)max_u64(most, 1),
                       "draining: %s to go", text_of_size(drain->left_bytes).text);
    }
    const int error = errno;

    progress_clear(&progress);
    drain->text[result > 0 ? sizeof drain->text - 1 : 0] = '\0';
    errno = error;
    /* An older daemon has nothing to drain. */
    return result < 0 && error == ENOTTY ? 0 : result;
}

/* Leaves errno set for the outcomes that have one. Its descriptors last until the process ends. */
static enum flush_outcome request_flush(const char *path, const char *namespace,
                                        struct flush *flush)
{
    struct mount_entry entry = {0};
    char name[32];

    if (namespace != NULL && !enter(namespace)) {
        return FLUSH_UNREACHABLE;
    }
    /* A container's /proc does not know this process, and so has no mount table for it. */
    const bool has_proc = access("/proc/self", F_OK) == 0;
    if (has_proc && !mount_table_find(path, &entry)) {
        return FLUSH_FOREIGN;
    }
    const int root = mount_open_root(path, &entry);
    int error = root >= 0 ? ioctl(root, CONTROL_FLUSH, 1UL) : -1;
    if (error == 0) {
        error = flush_drain(root, CONTROL_DRAIN_FOR_UNMOUNT, &flush->drain);
    }
    if (error < 0) {
        return FLUSH_UNREACHABLE;
    }
    if (error > 0) {
        errno = error;
        return FLUSH_UNWRITABLE;
    }
    /* If either of these fails the data is safe all the same; only the daemon is not awaited. */
    ioctl(root, CONTROL_PROCESS, &flush->daemon);
    snprintf(name, sizeof name, "/proc/self/fd/%d", root);
    inotify_add_watch(flush->watch, has_proc ? name : path, IN_UNMOUNT);
    return FLUSH_DONE;
}

void flush_mount(const char *path, const char *namespace, struct flush *flush)
{
    struct flush *const shared =
        mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    if (shared == MAP_FAILED) {
        *flush = (struct flush){
            .outcome = FLUSH_UNREACHABLE, .error = errno, .watch = -1, .process = -1};
        return;
    }
    *shared = (struct flush){
        .outcome = FLUSH_UNREACHABLE, .error = EINTR, .watch = inotify_init1(IN_CLOEXEC)};

    /* A child, because it may have to change its namespace and its user. */
    const pid_t child = fork();
    if (child == 0) {
        shared->outcome = request_flush(path, namespace, shared);
        shared->error = errno;
        _exit(0);
    }
    if (child < 0) {
        shared->error = errno;
    } else {
        TEMP_FAILURE_RETRY(waitpid(child, NULL, 0));
    }
    *flush = *shared;
    munmap(shared, sizeof *shared);
    /* Opened before the unmount, so that the id cannot have gone to another process. */
    flush->process = flush->daemon.pid_namespace == control_pid_namespace()
                         ? (int)syscall(SYS_pidfd_open, (pid_t)flush->daemon.pid, 0)
                         : -1;
}

bool flush_await_daemon(const struct flush *flush)
{
    /* The kernel queues IN_UNMOUNT before the last copy's umount call returns. */
    struct pollfd events = {.fd = flush->watch, .events = POLLIN};
    struct pollfd process = {.fd = flush->process, .events = POLLIN};

    return process.fd >= 0 && poll(&events, 1, 0) > 0 &&
           TEMP_FAILURE_RETRY(poll(&process, 1, -1)) > 0;
}
