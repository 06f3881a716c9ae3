#include "config.h"

#include "control/commands.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "image/name.h"

/* The status is the start of a report. */
static int serve_report(struct control *control, struct control_call *call)
{
    call->message.report = (struct control_report){0};
    control->describe(control, &call->message.report);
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
    snprintf(set->text, sizeof set->text, "%.*s", (int)sizeof set->text - 1, failure.text);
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

static int serve_flush(struct control *control, struct control_call *call)
{
    const int error = volume_sync(control->meter.volume, call->deadline);

    return error == 0 && image_loses_changes(control->image) ? -CONTROL_IMAGE_DELETED : error;
}

static int serve_settle(struct control *control, struct control_call *call)
{
    return image_settle(control->image, deadline_start(call->deadline));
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
    struct control_unmount *const result = &call->message.unmount;

    *result = (struct control_unmount){
        .error = -serve_flush(control, call),
        .pid = (uint64_t)getpid(),
        .pid_namespace = control_pid_namespace(),
    };
    if (result->error != 0) {
        result->lost_earlier =
            pool_list_unwritten(volume_pool(control->meter.volume), note_unwritten, result);
    } else {
        result->error = -serve_settle(control, call);
        result->lost_earlier = result->error != 0;
    }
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
    {CONTROL_SETTLE, false, serve_settle},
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
