/* The daemon's side of blkcachectl; see protocol.h. */
#include "config.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "base/wait.h"
#include "control/protocol.h"
#include "daemon/tuning.h"
#include "fuse/internal.h"
#include "image/name.h"

/* A request of a caller who may make it. Each function that takes one replies exactly once. */
struct order {
    fuse_req_t request;
    struct mount *mount;
    unsigned command;
    bool on_file;
    bool has_argument;
    const void *in; /* as many bytes as the command says */
};

static void serve_report(const struct order *order)
{
    struct control_report report;

    meter_read(order->mount,
               order->command == CONTROL_TOTALS  ? METER_TOTALS
               : order->command == CONTROL_RESET ? METER_AND_RESET
                                                 : METER_SINCE_RESET,
               &report);
    /* The status is the start of a report. */
    fuse_reply_ioctl(order->request, 0, &report, _IOC_SIZE(order->command));
}

static int confirm(const struct mount *mount, char *list, struct failure *failure)
{
    char name[PATH_MAX];

    if (mount->stopping) {
        return FAIL(failure, -EBUSY, "it is being unmounted");
    }
    if (image_name_has_changed(scheduler_image(pool_store(mount->config.pool)), mount->config.image,
                               name)) {
        return FAIL(failure, -EBUSY, "its image has been renamed, deleted or replaced");
    }
    return tuning_confirm(mount->config.tuning, mount->config.options, list, failure);
}

static void serve_options(const struct order *order)
{
    struct control_set set = *(const struct control_set *)order->in;
    struct failure failure = {""};

    set.text[sizeof set.text - 1] = '\0';
    wait_announce();

    struct tuning *const tuning = order->mount->config.tuning;
    const int error = order->command == CONTROL_SET ? tuning_set(tuning, set.text, &failure)
                      : order->command == CONTROL_REMOUNT
                          ? tuning_remount(tuning, set.text, &failure)
                          : confirm(order->mount, set.text, &failure);
    snprintf(set.text, sizeof set.text, "%.*s", (int)sizeof set.text - 1, failure.text);
    fuse_reply_ioctl(order->request, -error, &set, sizeof set);
}

static void serve_warm(const struct order *order)
{
    struct volume *const volume = order->mount->config.volume;
    const struct control_range *const range = order->in;
    const uint64_t length = volume_clip(volume, range->offset, range->length);

    wait_announce();
    fuse_reply_ioctl(order->request, length > 0 ? -volume_warm(volume, range->offset, length) : 0,
                     NULL, 0);
}

static void serve_process(const struct order *order)
{
    const struct control_process process = {(uint64_t)getpid(), control_pid_namespace()};

    fuse_reply_ioctl(order->request, 0, &process, sizeof process);
}

static void serve_mountpoint(const struct order *order)
{
    struct control_path path = {""};

    wait_announce(); /* finding it may send requests to this mount */
    if (!mount_table_locate(order->mount->device, path.text)) {
        path.text[0] = '\0';
    }
    fuse_reply_ioctl(order->request, 0, &path, sizeof path);
}

static int sync_all(const struct mount *mount)
{
    const int error = volume_sync(mount->config.volume, 0, ALL_BYTES);

    return error == 0 && image_loses_changes(scheduler_image(pool_store(mount->config.pool)))
               ? -CONTROL_IMAGE_DELETED
               : error;
}

static void serve_flush(const struct order *order)
{
    struct mount *const mount = order->mount;
    const int lost = order->has_argument ? mount_collect_mapped_changes(mount) : 0;
    const int error = sync_all(mount);

    /* The image's error is the result, so that it cannot be taken for one of the call itself. */
    fuse_reply_ioctl(order->request, error != 0 ? -error : -lost, NULL, 0);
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

static struct control_unmount sync_for_unmount(const struct mount *mount)
{
    struct control_unmount result = {
        .error = -sync_all(mount),
        .pid = (uint64_t)getpid(),
        .pid_namespace = control_pid_namespace(),
    };

    if (result.error != 0) {
        result.lost_earlier = pool_list_unwritten(mount->config.pool, note_unwritten, &result);
    } else {
        result.error = -image_settle(scheduler_image(pool_store(mount->config.pool)));
        result.lost_earlier = result.error != 0;
    }
    return result;
}

/* Nobody can open the file from the check on, so nothing is written after the sync. */
static void reply_unmount(fuse_req_t request, struct mount *mount, uint32_t own_handles)
{
    if (!handles_seal(&mount->handles, own_handles)) {
        fuse_reply_err(request, EBUSY);
        return;
    }
    const struct control_unmount result = sync_for_unmount(mount);
    if (result.error != 0) {
        handles_unseal(&mount->handles);
    }
    fuse_reply_ioctl(request, 0, &result, sizeof result);
    if (result.error == 0) {
        mount_end(mount, MOUNT_ENDED);
    }
}

/* Open handles may still be writing, so what is lost is known only when serving has stopped. */
static void begin_forced_unmount(fuse_req_t request, struct mount *mount)
{
    fuse_req_t none = NULL;

    if (atomic_compare_exchange_strong(&mount->forced_unmount, &none, request)) {
        mount_end(mount, MOUNT_FORCED);
    } else {
        fuse_reply_err(request, EALREADY);
    }
}

static void serve_unmount(const struct order *order)
{
    if (((const struct control_unmount *)order->in)->force != 0) {
        begin_forced_unmount(order->request, order->mount);
    } else {
        reply_unmount(order->request, order->mount, order->on_file);
    }
}

void control_finish(struct mount *mount, bool lost_above)
{
    if (mount->forced_unmount != NULL) {
        struct control_unmount result = sync_for_unmount(mount);

        if (mount->lost_mapped_changes || lost_above) {
            result.error = result.error != 0 ? result.error : EIO;
            result.lost_earlier = true;
        }
        fuse_reply_ioctl(mount->forced_unmount, 0, &result, sizeof result);
    }
}

static const struct command {
    unsigned number;
    bool for_readers; /* of the file, besides root and the user who mounted it */
    void (*serve)(const struct order *order);
} commands[] = {
    {CONTROL_STATUS, true, serve_report},    {CONTROL_REPORT, true, serve_report},
    {CONTROL_TOTALS, true, serve_report},    {CONTROL_RESET, false, serve_report},
    {CONTROL_FLUSH, false, serve_flush},     {CONTROL_UNMOUNT, false, serve_unmount},
    {CONTROL_SET, false, serve_options},     {CONTROL_WARM, false, serve_warm},
    {CONTROL_PROCESS, false, serve_process}, {CONTROL_MOUNTPOINT, false, serve_mountpoint},
    {CONTROL_REMOUNT, false, serve_options}, {CONTROL_CONFIRM, false, serve_options},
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

static void control(fuse_req_t request, fuse_ino_t inode, unsigned number, void *argument,
                    struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
                    size_t out_size)
{
    struct mount *const mount = mount_of(request);
    const struct command *const command = find_command(number);
    const uid_t caller = fuse_req_ctx(request)->uid;
    const bool in_charge = caller == 0 || caller == mount->user;
    const bool on_file = inode == mount->file_inode;
    const struct order order = {request, mount, number, on_file, argument != NULL, in};

    (void)flags;
    (void)out_size;
    if (command == NULL) {
        fuse_reply_err(request, ENOTTY);
    } else if (!in_charge && !command->for_readers) {
        fuse_reply_err(request, EPERM);
    } else if (!in_charge && !(on_file && handle_of(info->fh)->readable)) {
        /* The kernel has checked a handle's rights, but anyone may open the directory. */
        fuse_reply_err(request, EACCES);
    } else if ((_IOC_DIR(number) & _IOC_WRITE) != 0 && in_size != _IOC_SIZE(number)) {
        fuse_reply_err(request, EINVAL);
    } else {
        command->serve(&order);
    }
}

void control_add_operations(struct fuse_lowlevel_ops *operations)
{
    operations->ioctl = control;
}
