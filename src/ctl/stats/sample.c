#include "config.h"

#include "ctl/stats/sample.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/util.h"

static int ask_through(int descriptor, unsigned long request, struct control_report *report)
{
    if (ioctl(descriptor, request, report) == 0) {
        return 0;
    }
    if (errno != ENOTTY || request == CONTROL_RESET) {
        return -errno;
    }
    report->taken_at = monotonic_read(CLOCK_REALTIME);
    report->elapsed = monotonic_now();
    return ioctl(descriptor, CONTROL_STATUS, &report->status) == 0 ? 0 : -errno;
}

/* Through the mountpoint for those in charge, and otherwise by the right to read the file. */
static int ask(const struct target *target, unsigned long request, struct control_report *report)
{
    int error = ask_through(target->root, request, report);

    if (error == -EACCES) {
        const int file = target_open_file(target, O_RDONLY);

        if (file < 0) {
            return file;
        }
        error = ask_through(file, request, report);
        close(file);
    }
    return error;
}

static int open_and_ask(struct target target, unsigned long request, struct control_report *report)
{
    int error = target_enter(&target);

    if (error == 0) {
        error = ask(&target, request, report);
        target_close(&target);
    }
    return error;
}

/* Root cannot come back from being the mount's user, who may not find the way there next time. */
static int ask_in_child(const struct target *target, unsigned long request,
                        struct control_report *report)
{
    struct answer {
        int error;
        struct control_report report;
    } *const answer =
        mmap(NULL, sizeof *answer, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    if (answer == MAP_FAILED) {
        return -errno;
    }
    answer->error = -EINTR;

    const pid_t child = fork();
    if (child == 0) {
        answer->error = open_and_ask(*target, request, &answer->report);
        _exit(EXIT_SUCCESS);
    }
    if (child > 0) {
        TEMP_FAILURE_RETRY(waitpid(child, NULL, 0));
    }
    const int error = child > 0 ? answer->error : -errno;
    *report = answer->report;
    munmap(answer, sizeof *answer);
    return error;
}

#define TERMINATE(text) ((text)[sizeof(text) - 1] = '\0')

int sample_take(const struct target *target, unsigned long request, struct control_report *report)
{
    struct control_status *const status = &report->status;
    const bool foreign = target->entry.user != 0 || target->entry.group != getegid();

    memset(report, 0, sizeof *report);
    const int error = geteuid() == 0 && foreign ? ask_in_child(target, request, report)
                                                : open_and_ask(*target, request, report);

    /* Any user can run a daemon of this type, so its answer is checked. */
    status->point_count = min_u64(status->point_count, CONTROL_MAX_POINTS);
    TERMINATE(status->image);
    TERMINATE(status->policy);
    TERMINATE(status->io_engine);
    TERMINATE(status->image_io);
    TERMINATE(report->write_mode);
    TERMINATE(report->log_level);
    TERMINATE(report->connection);
    return error;
}
