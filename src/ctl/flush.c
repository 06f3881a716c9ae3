/* blkcachectl flush, drain and unmount. */
#include "config.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/mount_table.h"
#include "base/program.h"
#include "base/util.h"
#include "control/call.h"
#include "control/protocol.h"
#include "ctl/commands.h"
#include "ctl/countdown.h"
#include "ctl/target.h"
#include "umount/flush.h"

#define POLL_INTERVAL (5 * MILLISECOND)
#define DETACH_PATIENCE (2 * SECOND)

static int complain_unwritten(const struct target *target, int error)
{
    return program_say(EXIT_FAILURE, "%s: cannot write the data to the image: %s", target->name,
                       control_error_text(error));
}

static int request_flush(const struct target *target)
{
    struct countdown countdown;

    countdown_start(&countdown, target, "flushing");
    /* Pages that were written through a mapping are still the kernel's. An fsync gets them best. */
    const int file = target_open_file(target, O_RDONLY);
    int error = call_flush(target->root, file < 0);
    const int refusal = error < 0 ? errno : 0;

    if (file >= 0) {
        error = error != 0 || call_fsync(file) == 0 ? error : errno;
        close(file);
    }
    countdown_stop(&countdown);
    if (refusal != 0) {
        return target_complain(target, "flush", refusal);
    }
    return error == 0 ? EXIT_SUCCESS : complain_unwritten(target, error);
}

static int request_drain(const struct target *target)
{
    struct control_drain drain;

    if (request_flush(target) != EXIT_SUCCESS) {
        return EXIT_FAILURE;
    }
    const int error = flush_drain(target->root, CONTROL_DRAIN_ALL, &drain);
    if (error <= 0) {
        return error == 0 ? EXIT_SUCCESS : target_complain(target, "drain", errno);
    }
    return drain.text[0] != '\0' ? program_say(EXIT_FAILURE, "%s: %s%s", target->name, drain.text,
                                               error == EROFS ? "; the mount is read-only" : "")
                                 : complain_unwritten(target, error);
}

static int run_on_target(int argc, char **argv, int (*request)(const struct target *target))
{
    const struct option options[] = {HELP_OPTION, {0}};
    struct syntax syntax = {.options = options, .operand_name = "TARGET"};
    struct target target;

    int status = syntax_parse(&syntax, argc, argv);
    if (status == GO_ON && (status = target_open(&target, syntax.operand)) == 0) {
        status = request(&target);
        target_close(&target);
    }
    return status;
}

int command_flush(int argc, char **argv)
{
    return run_on_target(argc, argv, request_flush);
}

int command_drain(int argc, char **argv)
{
    return run_on_target(argc, argv, request_drain);
}

static void await_exit(const struct target *target, const struct control_unmount *result)
{
    struct control_status status;

    /* The connection ends first. It is all that can be seen of a daemon in another namespace. */
    while (ioctl(target->root, CONTROL_STATUS, &status) == 0) {
        monotonic_sleep(POLL_INTERVAL);
    }
    if (result->pid_namespace != control_pid_namespace()) {
        return;
    }
    const pid_t pid = (pid_t)result->pid;
    struct pollfd process = {.fd = (int)syscall(SYS_pidfd_open, pid, 0), .events = POLLIN};
    if (process.fd >= 0) {
        TEMP_FAILURE_RETRY(poll(&process, 1, -1));
        close(process.fd);
        return;
    }
    while (pid > 0 && kill(pid, 0) == 0) {
        monotonic_sleep(POLL_INTERVAL);
    }
}

/* The device number cannot go to another mount while the target is open. */
static int check_detached(const struct target *target, dev_t device)
{
    const uint64_t deadline = monotonic_now() + DETACH_PATIENCE;

    while (device != 0 && mount_device_at(target->mountpoint) == device) {
        if (monotonic_now() > deadline) {
            return program_say(EXIT_FAILURE,
                               "%s: the data is safe, but the daemon could not take the mount down "
                               "here; unmount it with fusermount3 -u",
                               target->name);
        }
        monotonic_sleep(POLL_INTERVAL);
    }
    return EXIT_SUCCESS;
}

static int report_loss(const struct target *target, const struct control_unmount *result)
{
    if (result->error == CONTROL_IMAGE_DELETED) {
        return program_say(EXIT_FAILURE, "%s: unmounted; the data was lost, because %s",
                           target->name, control_error_text(result->error));
    }
    program_say(0, "%s: unmounted; %" PRIu64 " bytes were lost, because the image gave: %s",
                target->name, result->unwritten_bytes, strerror(result->error));
    for (uint64_t i = 0; i < min_u64(result->range_count, CONTROL_MAX_RANGES); i++) {
        program_say(0, "lost %" PRIu64 " bytes at offset %" PRIu64, result->ranges[i].length,
                    result->ranges[i].offset);
    }
    if (result->range_count > CONTROL_MAX_RANGES) {
        program_say(0, "lost %" PRIu64 " more ranges, which are in the daemon's log",
                    result->range_count - CONTROL_MAX_RANGES);
    }
    if (result->lost_earlier) {
        program_say(0, "any other change since the last good sync may be lost too");
    }
    return EXIT_FAILURE;
}

/* Returns 0 with the outcome in end, or -1 with errno. */
static int request_end(const struct target *target, struct control_end *end)
{
    struct control_drain drain = {0};
    struct countdown countdown;
    int result = 0;

    /* An unmount cannot be called off, so the long waits, which Ctrl-C may end, come before it. */
    if (!end->unmount.force) {
        countdown_start(&countdown, target, "unmounting");
        result = call_flush(target->root, false);
        countdown_stop(&countdown);
        if (result == 0 && !end->no_drain) {
            result = flush_drain(target->root, CONTROL_DRAIN_FOR_UNMOUNT, &drain);
        }
    }
    if (result != 0) {
        end->unmount.error = result;
        memcpy(end->text, drain.text, sizeof end->text);
        return result < 0 ? -1 : 0;
    }
    countdown_start(&countdown, target, "unmounting");
    if ((result = call_exchange(target->root, CONTROL_END, end)) != 0 && errno == ENOTTY) {
        result = call_exchange(target->root, CONTROL_UNMOUNT, &end->unmount);
    }
    countdown_stop(&countdown);
    end->text[sizeof end->text - 1] = '\0';
    return result;
}

static int unmount(const struct target *target, bool force, bool no_drain)
{
    const dev_t device = mount_device_at(target->mountpoint);
    struct control_end end = {.unmount.force = force, .no_drain = no_drain};
    const bool refused = request_end(target, &end) != 0;
    const struct control_unmount result = end.unmount;

    if (refused) {
        return errno != EBUSY
                   ? target_complain(target, "unmount", errno)
                   : program_say(EXIT_FAILURE,
                                 "%s: is busy: its file is open, perhaps in a loop device; close "
                                 "it, or use --force",
                                 target->name);
    }
    if (end.text[0] != '\0' && !force) {
        return program_say(EXIT_FAILURE, STAYS_UNDRAINED, target->name, end.text);
    }
    if (result.error != 0 && !force) {
        return program_say(EXIT_FAILURE,
                           "%s: stays mounted, because the data cannot be written: %s; %s, or give "
                           "the data up with --force",
                           target->name, control_error_text(result.error),
                           control_error_advice(result.error));
    }
    await_exit(target, &result);
    if (end.text[0] != '\0') {
        return program_say(EXIT_FAILURE, "%s: unmounted; %s", target->name, end.text);
    }
    return result.error != 0 ? report_loss(target, &result) : check_detached(target, device);
}

/* A daemon that is too old to say, or that sees no copy itself, is simply ended. */
static bool is_copy(const struct target *target, struct control_path *original)
{
    return ioctl(target->root, CONTROL_MOUNTPOINT, original) == 0 && original->text[0] != '\0' &&
           strcmp(original->text, target->mountpoint) != 0;
}

static int unmount_copy(struct target *target, const char *original)
{
    struct flush flush;

    if (request_flush(target) != EXIT_SUCCESS) {
        return EXIT_FAILURE;
    }
    target_close(target);
    flush_mount(target->mountpoint, NULL, &flush);

    const int error = mount_remove(target->mountpoint, false);
    if (error != 0) {
        return program_say(EXIT_FAILURE, "%s: cannot unmount this copy of %s: %s", target->name,
                           original, strerror(-error));
    }
    /* Between shared mounts, an unmount spreads to the original. */
    if (!flush_await_daemon(&flush)) {
        program_say(0, "%s: flushed and unmounted; it was a copy of %s, which stays", target->name,
                    original);
    }
    return EXIT_SUCCESS;
}

int command_unmount(int argc, char **argv)
{
    int force = false;
    int no_drain = false;
    const struct option options[] = {{"force", no_argument, &force, true},
                                     {"no-drain", no_argument, &no_drain, true},
                                     HELP_OPTION,
                                     {0}};
    struct syntax syntax = {.options = options, .operand_name = "TARGET"};
    struct target target;

    int status = syntax_parse(&syntax, argc, argv);
    if (status == GO_ON && (status = target_open(&target, syntax.operand)) == 0) {
        struct control_path original = {""};

        status = !force && is_copy(&target, &original) ? unmount_copy(&target, original.text)
                                                       : unmount(&target, force, no_drain);
        target_close(&target);
    }
    return status;
}
