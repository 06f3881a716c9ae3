#include "config.h"

#include "control/commands.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "base/progress.h"
#include "control/pin.h"
#include "image/name.h"

static void describe_cache_file(struct attachment *attachment, struct mount_stats *mount)
{
    struct cachefile_stats stats;

    attachment_read_stats(attachment, &stats);
    mount->cache_file_bytes = stats.bytes;
    mount->cache_file_capacity_bytes = stats.capacity_pages * PAGE_BYTES;
    mount->cache_file_pages = stats.pages;
    mount->cache_file_dirty_bytes = stats.dirty_bytes;
    mount->cache_file_hits = stats.hits;
    mount->cache_file_misses = stats.misses;
    mount->cache_file_written_bytes = stats.written_bytes;
    mount->cache_file_commits = stats.commits;
    mount->cache_file_errors = stats.errors;
}

/* The status is the start of a report. */
static int serve_report(struct control *control, struct control_call *call)
{
    call->message.report = (struct control_report){0};
    control->describe(control, &call->message.report);
    describe_cache_file(control->attachment, &call->message.report.mount);
    meter_read(&control->meter,
               call->command == CONTROL_TOTALS  ? METER_TOTALS
               : call->command == CONTROL_RESET ? METER_AND_RESET
                                                : METER_SINCE_RESET,
               &call->message.report);
    return 0;
}

static int serve_options(struct control *control, struct control_call *call)
{
    struct control_set *const set = &call->message.set;
    struct failure failure = {""};

    set->text[sizeof set->text - 1] = '\0';
    wait_announce();

    const int error = control->reconfigure(control, call->command, set->text, &failure);
    SET_TEXT(set->text, failure.text);
    return error;
}

static int serve_warm(struct control *control, struct control_call *call)
{
    const struct control_range *const range = &call->message.range;
    struct request request = {REQUEST_WARM, range->offset, range->length,
                              .deadline = call->deadline};

    wait_announce();
    return (int)volume_serve(control->meter.volume, &request);
}

static int serve_fill(struct control *control, struct control_call *call)
{
    const struct control_range *const range = &call->message.range;
    const uint64_t length = volume_clip(control->meter.volume, range->offset, range->length);
    const page_id first = range->offset / PAGE_BYTES;

    return length > 0 ? attachment_warm(control->attachment, first,
                                        pages_covering(range->offset + length) - first)
                      : 0;
}

static int serve_pin(struct control *control, struct control_call *call)
{
    return pin_step(control->meter.volume, call->channel, &call->message.pin, call->deadline);
}

static int serve_unpin(struct control *control, struct control_call *call)
{
    pin_release(control->meter.volume, call->message.range);
    return 0;
}

static int serve_grow(struct control *control, struct control_call *call)
{
    struct control_grow *const message = &call->message.grow;
    struct failure failure = {""};
    const int error = volume_grow(control->meter.volume, message->bytes, call->deadline, &failure);

    if (error == 0) {
        attachment_note_growth(control->attachment);
    }
    message->bytes = volume_bytes(control->meter.volume);
    SET_TEXT(message->text, failure.text);
    return error;
}

static int serve_process(struct control *control, struct control_call *call)
{
    (void)control;
    call->message.process = (struct control_process){(uint64_t)getpid(), control_pid_namespace()};
    return 0;
}

static int serve_mountpoint(struct control *control, struct control_call *call)
{
    (void)control;
    wait_announce(); /* finding it may send requests to this mount */
    if (!mount_table_locate(call->device, call->message.path.text)) {
        call->message.path.text[0] = '\0';
    }
    return 0;
}

static int check_kept(const struct control *control, int error)
{
    return error == 0 && image_loses_changes(control->image) ? -CONTROL_IMAGE_DELETED : error;
}

static int serve_flush(struct control *control, struct control_call *call)
{
    return check_kept(control, volume_sync(control->meter.volume, call->deadline));
}

static int serve_drain(struct control *control, struct control_call *call)
{
    struct control_drain *const message = &call->message.drain;
    struct cachefile_drain drain = {message->goal, message->since, message->attempts};
    struct failure failure = {""};
    struct cachefile_stats stats;

    if (message->scope == CONTROL_DRAIN_FOR_UNMOUNT &&
        !attachment_must_drain(control->attachment, false)) {
        return 0;
    }
    if (drain.since == 0) {
        drain = attachment_begin_drain(control->attachment);
    }
    wait_announce();

    const int error = attachment_await_drain(control->attachment, &drain,
                                             monotonic_now() + PROGRESS_INTERVAL, &failure);
    attachment_read_stats(control->attachment, &stats);
    *message = (struct control_drain){message->scope, drain.goal,          drain.since,
                                      drain.attempts, stats.backlog_bytes, ""};
    SET_TEXT(message->text, failure.text);
    return check_kept(control, error);
}

static void note_unwritten(void *context, uint64_t offset, uint64_t length)
{
    struct control_unmount *const result = context;

    if (result->range_count < CONTROL_MAX_RANGES) {
        result->ranges[result->range_count] = (struct control_range){offset, length};
    }
    result->range_count++;
    result->unwritten_bytes += length;
}

/* Gets the data out. Ending the mount is the caller's part. */
static int serve_unmount(struct control *control, struct control_call *call)
{
    struct control_end *const end = &call->message.end;
    struct control_unmount *const result = &end->unmount;
    const bool force = result->force != 0;
    struct failure failure = {""};

    *result = (struct control_unmount){
        .error = -serve_flush(control, call),
        .pid = (uint64_t)getpid(),
        .pid_namespace = control_pid_namespace(),
    };
    if (result->error != 0) {
        result->lost_earlier =
            pool_list_unwritten(volume_pool(control->meter.volume), note_unwritten, result);
    } else if (attachment_must_drain(control->attachment, end->no_drain != 0)) {
        wait_announce();
        result->error =
            -check_kept(control, attachment_drain(control->attachment,
                                                  deadline_start(call->deadline), 0, &failure));
        result->lost_earlier = result->error != 0;
    }
    SET_TEXT(end->text, result->error != 0 ? failure.text : "");
    control->no_drain = end->no_drain != 0 && (force || result->error == 0);
    return 0;
}

static const struct command {
    unsigned number;
    bool for_readers; /* of the file, besides root and the user who mounted it */
    int (*serve)(struct control *control, struct control_call *call);
} commands[] = {
    {CONTROL_STATUS, true, serve_report},    {CONTROL_REPORT, true, serve_report},
    {CONTROL_TOTALS, true, serve_report},    {CONTROL_RESET, false, serve_report},
    {CONTROL_FLUSH, false, serve_flush},     {CONTROL_UNMOUNT, false, serve_unmount},
    {CONTROL_SET, false, serve_options},     {CONTROL_WARM, false, serve_warm},
    {CONTROL_PROCESS, false, serve_process}, {CONTROL_MOUNTPOINT, false, serve_mountpoint},
    {CONTROL_REMOUNT, false, serve_options}, {CONTROL_CONFIRM, false, serve_options},
    {CONTROL_DRAIN, false, serve_drain},     {CONTROL_END, false, serve_unmount},
    {CONTROL_FILL, false, serve_fill},       {CONTROL_PIN, false, serve_pin},
    {CONTROL_UNPIN, false, serve_unpin},     {CONTROL_GROW, false, serve_grow},
};

static const struct command *find_command(unsigned number)
{
    for (size_t i = 0; i < LENGTH(commands); i++) {
        if (commands[i].number == number) {
            return &commands[i];
        }
    }
    return NULL;
}

int control_admit(unsigned command, uid_t caller, bool may_read)
{
    const struct command *const found = find_command(command);

    if (found == NULL) {
        return -ENOTTY;
    }
    if (caller == 0 || caller == getuid()) {
        return 0;
    }
    return !found->for_readers ? -EPERM : may_read ? 0 : -EACCES;
}

int control_serve(struct control *control, struct control_call *call)
{
    return -find_command(call->command)->serve(control, call);
}

void control_hang_up(struct control *control, uint64_t channel)
{
    pool_abandon_wiring(volume_pool(control->meter.volume), channel);
}
