#include "config.h"

#include "daemon/outputs.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#include "base/program.h"
#include "cachefile/cachefile.h"
#include "image/lock.h"

/* Anything longer holds more than a process id, and is not ours to overwrite and remove. */
#define MAX_PID_FILE_BYTES 4096

static bool is_same_file(const char *one, const char *other)
{
    struct stat a;
    struct stat b;

    if (stat(one, &a) != 0 || stat(other, &b) != 0) {
        return false;
    }
    return (a.st_dev == b.st_dev && a.st_ino == b.st_ino) ||
           (S_ISBLK(a.st_mode) && S_ISBLK(b.st_mode) && a.st_rdev == b.st_rdev);
}

/* True if the image is a loop device, or a partition of one, on this file. */
static bool is_behind(const char *path, const char *image)
{
    struct loop_info64 loop;
    struct stat status;

    if (stat(image, &status) != 0 || !S_ISBLK(status.st_mode) || stat(path, &status) != 0) {
        return false;
    }
    const int device = open(image, O_RDONLY | O_CLOEXEC);
    const bool behind = device >= 0 && ioctl(device, LOOP_GET_STATUS64, &loop) == 0 &&
                        loop.lo_device == status.st_dev && loop.lo_inode == status.st_ino;
    if (device >= 0) {
        close(device);
    }
    return behind;
}

static bool is_held_in(const char *image, const char *path)
{
    return is_same_file(path, image) || is_behind(path, image);
}

static int check_not_image(const char *option, const char *path, const struct image_source *image,
                           struct failure *failure)
{
    return image_source_has_path(image, is_held_in, path)
               ? FAIL(failure, -EINVAL, "%s=%s is %s; name another file", option, path,
                      image->name != NULL ? "the image itself" : "a file of the server's")
               : 0;
}

static int check_not_in_use(const char *option, const char *path, const struct output *output,
                            struct failure *failure)
{
    return output->descriptor >= 0 && image_lock_is_held(output->descriptor)
               ? FAIL(failure, -EBUSY, "%s=%s is an image that is in use; name another file",
                      option, path)
               : 0;
}

static void close_output(struct output *output, bool remove)
{
    if (remove && output->path != NULL) {
        unlink(output->path);
    }
    if (output->descriptor >= 0) {
        close(output->descriptor);
    }
    free(output->path);
    *output = (struct output){.descriptor = -1};
}

/* Opens a file for writing, and changes nothing in it. */
static int open_output(struct output *output, const char *option, const char *path, int flags,
                       mode_t mode, const struct image_source *image, struct failure *failure)
{
    struct stat status;

    if (check_not_image(option, path, image, failure) == 0) {
        output->created = stat(path, &status) != 0;
        if (!output->created && S_ISBLK(status.st_mode)) {
            return FAIL(failure, -EINVAL, "%s=%s is a block device; name a file", option, path);
        }
        if (cachefile_is_at(path)) {
            return FAIL(failure, -EINVAL, "%s=%s is a cache file; name another file", option, path);
        }
        /* O_NONBLOCK refuses a FIFO that nobody reads, which would otherwise hang. */
        output->descriptor =
            open(path, O_WRONLY | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK | flags, mode);
        if (output->descriptor < 0) {
            const int error = errno;

            return FAIL(failure, -error, "%s=%s: cannot open it: %s", option, path,
                        strerror(error));
        }
        output->path = realpath(path, NULL);
    }
    /* Again, for an image that was missing and has just been created under this other name. */
    if (check_not_image(option, path, image, failure) != 0) {
        return -EINVAL;
    }
    return check_not_in_use(option, path, output, failure);
}

static void write_to_file(const struct outputs *outputs, enum bc_log_level level,
                          const char *message)
{
    const time_t now = time(NULL);
    char line[MESSAGE_BYTES + 128];
    struct tm parts;

    size_t used = strftime(line, sizeof line, "%FT%TZ", gmtime_r(&now, &parts));
    used += (size_t)snprintf(line + used, sizeof line - used, " blkcache[%d]: %s: %s\n",
                             (int)getpid(), log_level_names[level], message);
    if (write(outputs->log.descriptor >= 0 ? outputs->log.descriptor : STDERR_FILENO, line, used) <
        0) {
        /* A full disk under the log must not stop the mount. */
    }
}

static void write_to_syslog(enum bc_log_level level, const char *message)
{
    static const int priorities[] = {LOG_ERR, LOG_WARNING, LOG_INFO, LOG_DEBUG};

    syslog(priorities[level], "%s", message);
    /* For the user who is mounting. Once the daemon is ready, standard error goes nowhere. */
    if (level <= BC_LOG_WARN) {
        program_say(0, "%s", message);
    }
}

static void write_log(void *context, enum bc_log_level level, const char *message)
{
    const struct outputs *const outputs = context;

    if (level > outputs->level) {
        return;
    }
    if (outputs->to_syslog) {
        write_to_syslog(level, message);
    } else {
        write_to_file(outputs, level, message);
    }
}

int outputs_open_log(struct outputs *outputs, const struct options *options,
                     const struct image_source *image, bool foreground, struct failure *failure)
{
    *outputs = (struct outputs){
        .logger = {BC_LOG_DEBUG, write_log, outputs},
        .level = (enum bc_log_level)options->log_level,
        .log.descriptor = -1,
        .pid.descriptor = -1,
        .trace.descriptor = -1,
    };
    if (options->log_file != NULL) {
        return open_output(&outputs->log, "log_file", options->log_file, O_APPEND, 0644, image,
                           failure);
    }
    if (!foreground) {
        openlog("blkcache", LOG_PID, LOG_DAEMON);
        outputs->to_syslog = true;
    }
    return 0;
}

static int check_apart(const char *option, const char *path, const char *other_option,
                       const char *other, struct failure *failure)
{
    return other != NULL && is_same_file(path, other)
               ? FAIL(failure, -EINVAL, "%s=%s is also the %s; name another file", option, path,
                      other_option)
               : 0;
}

void outputs_reopen_log(const struct outputs *outputs, const struct image_source *image)
{
    const char *const path = outputs->log.path;
    struct output fresh = {.descriptor = -1};
    struct failure failure;

    if (path == NULL) {
        return;
    }
    /* Other threads are logging, so the descriptor keeps its number. */
    if (check_apart("log_file", path, "pid_file", outputs->pid.path, &failure) != 0 ||
        check_apart("log_file", path, "trace", outputs->trace.path, &failure) != 0 ||
        open_output(&fresh, "log_file", path, O_APPEND, 0644, image, &failure) != 0) {
        log_message(&outputs->logger, BC_LOG_WARN, "the log stays here: %s", failure.text);
    } else if (dup3(fresh.descriptor, outputs->log.descriptor, O_CLOEXEC) >= 0) {
        log_message(&outputs->logger, BC_LOG_INFO, "reopened the log");
    }
    close_output(&fresh, false);
}

static int open_pid(struct outputs *outputs, const struct options *options,
                    const struct image_source *image, struct failure *failure)
{
    const char *const path = options->pid_file;
    struct stat status;
    int error = check_apart("pid_file", path, "log_file", options->log_file, failure);

    if (error == 0) {
        error = open_output(&outputs->pid, "pid_file", path, 0, 0644, image, failure);
    }
    if (error == 0 && (fstat(outputs->pid.descriptor, &status) != 0 || !S_ISREG(status.st_mode))) {
        return FAIL(failure, -EINVAL, "pid_file=%s is not a regular file", path);
    }
    if (error == 0 && status.st_size > MAX_PID_FILE_BYTES) {
        return FAIL(failure, -EINVAL, "pid_file=%s is too large to be a pid file; name another",
                    path);
    }
    return error;
}

int outputs_check_apart(const struct options *options, const struct image_source *image,
                        struct failure *failure)
{
    const struct {
        const char *option;
        const char *path;
    } files[] = {
        {"warm_file", options->warm_file}, {"cache_file", options->cache_file},
        {"log_file", options->log_file},   {"pid_file", options->pid_file},
        {"trace", options->trace},
    };
    int error = 0;

    for (size_t i = 0; i < 2 && error == 0; i++) {
        if (files[i].path == NULL) {
            continue;
        }
        error = check_not_image(files[i].option, files[i].path, image, failure);
        for (size_t j = i + 1; j < LENGTH(files) && error == 0; j++) {
            error = check_apart(files[i].option, files[i].path, files[j].option, files[j].path,
                                failure);
        }
    }
    return error;
}

int outputs_open_rest(struct outputs *outputs, const struct options *options,
                      const struct image_source *image, struct failure *failure)
{
    const char *const trace = options->trace;
    /* Again, for a backing file that the image's server has opened since. */
    int error = check_not_in_use("log_file", options->log_file, &outputs->log, failure);

    if (error == 0 && options->pid_file != NULL) {
        error = open_pid(outputs, options, image, failure);
    }
    if (error == 0 && trace != NULL &&
        (error = check_apart("trace", trace, "log_file", options->log_file, failure)) == 0 &&
        (error = check_apart("trace", trace, "pid_file", options->pid_file, failure)) == 0) {
        error = open_output(&outputs->trace, "trace", trace, 0, 0600, image, failure);
    }
    return error == 0 ? outputs_check_apart(options, image, failure) : error;
}

int outputs_start(struct outputs *outputs, struct failure *failure)
{
    const int pid = outputs->pid.descriptor;
    const int trace = outputs->trace.descriptor;

    outputs->has_pid = pid >= 0;
    if (pid >= 0 && (ftruncate(pid, 0) != 0 || dprintf(pid, "%d\n", (int)getpid()) < 0)) {
        return failure_from_errno(failure, "pid_file", "write it");
    }
    const int error = trace >= 0 ? recorder_start(trace, &outputs->logger, &outputs->recorder) : 0;
    return error == 0 ? 0 : FAIL(failure, error, "trace: cannot write it: %s", strerror(-error));
}

/* True if a daemon that started while this one was finishing has taken the pid file over. */
static bool is_taken_over(const struct output *pid)
{
    FILE *const file = pid->path != NULL ? fopen(pid->path, "re") : NULL;
    char line[32] = "";

    if (file == NULL) {
        return false;
    }
    const bool other = fgets(line, sizeof line, file) != NULL && strtol(line, NULL, 10) != getpid();
    fclose(file);
    return other;
}

void outputs_close_rest(struct outputs *outputs, bool undo)
{
    recorder_stop(outputs->recorder);
    close_output(&outputs->trace, undo && outputs->trace.created);
    close_output(&outputs->pid,
                 (outputs->has_pid || outputs->pid.created) && !is_taken_over(&outputs->pid));
}

void outputs_close(struct outputs *outputs, bool undo)
{
    close_output(&outputs->log, undo && outputs->log.created);
    closelog();
}
