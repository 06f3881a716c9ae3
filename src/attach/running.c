/* While it is mounted: draining, changing the mode, and keeping the mark and the stamp current. */
#include "config.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "attach/internal.h"
#include "base/wait.h"

/* A mark that lags only recognises fewer older copies, and writing it costs a sync. */
#define MARK_INTERVAL SECOND

static int store_stamp(struct attachment *attachment, struct failure *failure)
{
    const struct stamp stamp = image_stamp(attachment->config.image);
    struct cachefile_binding binding = attachment->binding;

    if (strcmp(stamp.text, binding.stamp) == 0) {
        return 0;
    }
    snprintf(binding.stamp, sizeof binding.stamp, "%s", stamp.text);

    const int error = cachefile_bind(attachment->file, &binding, failure);
    if (error == 0) {
        attachment->binding = binding;
    }
    return error;
}

int attachment_write_mark(struct attachment *attachment, bool changes, struct failure *failure)
{
    struct mark mark = attachment->mark;
    struct cachefile_info info;

    cachefile_describe(attachment->file, &info);
    mark.changes = changes;
    mark.drained = info.drained;
    mark.head = changes ? info.head : info.drained;

    const int error = mark_write(&attachment->place, &mark, failure);
    attachment->mark_due = monotonic_now() + MARK_INTERVAL;
    if (error != 0) {
        return error;
    }
    attachment->mark = mark;
    return store_stamp(attachment, failure);
}

static void warn(struct attachment *attachment, const struct failure *failure)
{
    log_limited(attachment->config.logger, &attachment->failures, BC_LOG_WARN, "%s", failure->text);
}

/* The stamp matters only in a file without changes, so it can wait for the drain that leaves none.
 */
static void catch_up(struct attachment *attachment, bool at_once)
{
    struct cachefile_info info;
    struct failure failure;
    int error = 0;

    wait_lock(&attachment->lock);
    cachefile_describe(attachment->file, &info);
    if (info.drained != attachment->mark.drained &&
        (at_once || monotonic_now() >= attachment->mark_due)) {
        error = attachment_write_mark(attachment, attachment->mark.changes, &failure);
    } else if (!info.has_changes) {
        error = store_stamp(attachment, &failure);
    }
    pthread_mutex_unlock(&attachment->lock);
    if (error != 0) {
        warn(attachment, &failure);
    }
}

int attachment_settle_image(void *context)
{
    const struct attachment *const attachment = context;

    return image_settle(attachment->config.image, monotonic_now());
}

void attachment_note_drain(void *context)
{
    struct attachment *const attachment = context;

    if (attachment->keeps_mark) {
        catch_up(attachment, false);
    }
}

void attachment_note_growth(struct attachment *attachment)
{
    attachment_note_drain(attachment);
}

const char *attachment_path(const struct attachment *attachment)
{
    return attachment->config.path != NULL ? attachment->device.path : NULL;
}

void attachment_read_stats(struct attachment *attachment, struct cachefile_stats *stats)
{
    *stats = (struct cachefile_stats){0};
    if (attachment->started) {
        cachefile_read_stats(attachment->file, stats);
    }
}

static int set_mark(struct attachment *attachment, bool changes, struct failure *failure)
{
    wait_lock(&attachment->lock);
    const int error = attachment_write_mark(attachment, changes, failure);
    pthread_mutex_unlock(&attachment->lock);
    return error;
}

int attachment_retune(struct attachment *attachment, const struct cachefile_tuning *tuning,
                      struct failure *failure)
{
    const bool through = tuning->mode == CACHEFILE_WRITETHROUGH;
    const bool was_through = attachment->config.tuning.mode == CACHEFILE_WRITETHROUGH;
    struct failure unmarked;
    int error = 0;

    if (!attachment->keeps_mark) {
        return 0;
    }
    if (!through && attachment->device.in_memory) {
        return FAIL(failure, -EINVAL,
                    "%s: is on a filesystem in memory, so write_mode stays writethrough",
                    attachment->config.path);
    }
    if (was_through && !through) {
        error = set_mark(attachment, true, failure);
    }
    if (error != 0 || (error = cachefile_retune(attachment->file, tuning, failure)) != 0) {
        return error;
    }
    attachment->config.tuning = *tuning;
    if (through && !was_through && set_mark(attachment, false, &unmarked) != 0) {
        warn(attachment, &unmarked);
    }
    return 0;
}

int attachment_warm(struct attachment *attachment, page_id first, uint64_t count)
{
    return attachment->started ? cachefile_warm(attachment->file, first, count) : 0;
}

struct cachefile_drain attachment_begin_drain(struct attachment *attachment)
{
    return attachment->started ? cachefile_begin_drain(attachment->file)
                               : (struct cachefile_drain){.since = monotonic_now()};
}

static void add_whereabouts(const struct attachment *attachment, int error, struct failure *failure)
{
    const struct failure cause = *failure;

    if (error == -EBADMSG) {
        failure_set(failure, "%.*s; the next mount offers to salvage the rest", PATH_MAX,
                    cause.text);
    } else if (device_is_deleted(&attachment->device)) {
        failure_set(failure,
                    "%.*s; the cache file has been deleted, so the changes end with the mount",
                    PATH_MAX, cause.text);
    } else {
        failure_set(failure, "%.*s; the changes are safe in the cache file %s", PATH_MAX / 2,
                    cause.text, attachment->device.path);
    }
}

int attachment_await_drain(struct attachment *attachment, const struct cachefile_drain *drain,
                           uint64_t until, struct failure *failure)
{
    if (!attachment->started) {
        failure->text[0] = '\0';
        return image_settle(attachment->config.image, drain->since);
    }
    const int error = cachefile_await_drain(attachment->file, drain, until, failure);

    if (error == 0 && attachment->keeps_mark) {
        catch_up(attachment, true);
    }
    if (error != 0 && error != -EINPROGRESS) {
        add_whereabouts(attachment, error, failure);
    }
    return error;
}

static uint64_t backlog_of(struct attachment *attachment)
{
    struct cachefile_stats stats;

    attachment_read_stats(attachment, &stats);
    return stats.backlog_bytes;
}

int attachment_drain(struct attachment *attachment, uint64_t since, uint64_t retry_time,
                     struct failure *failure)
{
    struct wait_report report = {.name = attachment->config.path,
                                 .logger = attachment->config.logger};
    struct cachefile_drain drain = attachment_begin_drain(attachment);
    const uint64_t total = backlog_of(attachment);
    uint64_t least = total;
    uint64_t deadline = monotonic_now() + retry_time;
    int error = 0;

    for (;;) {
        drain.since = min_u64(drain.since, since);
        error = attachment_await_drain(attachment, &drain, monotonic_now() + PROGRESS_INTERVAL,
                                       failure);

        const uint64_t left = backlog_of(attachment);
        if (left < least) {
            least = left;
            deadline = monotonic_now() + retry_time;
        }
        if (error == 0 || error == -ETIMEDOUT || error == -EBADMSG || !attachment->started ||
            (error != -EINPROGRESS && monotonic_now() >= deadline)) {
            break;
        }
        if (error != -EINPROGRESS) {
            monotonic_sleep(PROGRESS_INTERVAL);
            drain = attachment_begin_drain(attachment);
        }
        wait_report_show(&report, "draining", total - least, total);
    }
    wait_report_end(&report);
    return error;
}

bool attachment_must_drain(const struct attachment *attachment, bool no_drain)
{
    if (!attachment->started) {
        return true;
    }
    return attachment->keeps_mark && ((attachment->config.drain_on_unmount && !no_drain) ||
                                      device_is_deleted(&attachment->device));
}

struct leftover attachment_leftover(struct attachment *attachment)
{
    struct cachefile_info info;

    if (!attachment->started) {
        return (struct leftover){0};
    }
    cachefile_describe(attachment->file, &info);

    const bool any = info.has_changes && !info.changes_unacknowledged;
    return (struct leftover){any, any && device_is_deleted(&attachment->device), info.dirty_bytes};
}

void attachment_finish(struct attachment *attachment, bool synced)
{
    struct cachefile_info info;
    struct failure failure;

    if (!attachment->keeps_mark) {
        return;
    }
    cachefile_describe(attachment->file, &info);

    const bool through = attachment->config.tuning.mode == CACHEFILE_WRITETHROUGH;
    if (set_mark(attachment, !through && (info.has_changes || !synced), &failure) != 0) {
        log_message(attachment->config.logger, BC_LOG_WARN, "%s", failure.text);
    }
}

void attachment_announce_close(struct attachment *attachment)
{
    if (attachment->started) {
        image_announce_close(attachment->device.image);
    }
}
