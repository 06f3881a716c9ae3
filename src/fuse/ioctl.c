/* Carries control commands, and does those parts of them that concern the kernel. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "fuse/internal.h"

/* An error of the image's is the result, so that it cannot be taken for one of the call itself. */
static void reply(fuse_req_t request, const struct control_call *call, int result)
{
    const bool answers = (_IOC_DIR(call->command) & _IOC_READ) != 0;

    fuse_reply_ioctl(request, result, &call->message, answers ? _IOC_SIZE(call->command) : 0);
}

/* Nobody can open the file from the check on, so nothing is written after the sync. */
static void unmount(fuse_req_t request, struct control_call *call, uint32_t own_handles)
{
    struct mount *const mount = mount_of(request);

    if (!handles_seal(&mount->handles, own_handles)) {
        fuse_reply_err(request, EBUSY);
        return;
    }
    control_serve(mount->config.control, call);
    if (call->message.end.unmount.error != 0) {
        handles_unseal(&mount->handles);
    }
    reply(request, call, 0);
    if (call->message.end.unmount.error == 0) {
        mount_end(mount, MOUNT_ENDED);
    }
}

/* Open handles may still be writing, so what is lost is known only when serving has stopped. */
static void begin_forced_unmount(fuse_req_t request, const struct control_call *call)
{
    fuse_req_t none = NULL;

    if (atomic_compare_exchange_strong(&mount_of(request)->forced_unmount, &none, request)) {
        mount_of(request)->forced_command = call->command;
        mount_of(request)->forced_no_drain = call->message.end.no_drain != 0;
        mount_end(mount_of(request), MOUNT_FORCED);
    } else {
        fuse_reply_err(request, EALREADY);
    }
}

void ioctl_finish(struct mount *mount, bool lost_above, struct deadline *deadline)
{
    struct control_call call = {
        .command = mount->forced_command,
        .deadline = deadline,
        .message.end = {.unmount.force = 1, .no_drain = mount->forced_no_drain},
    };
    struct control_unmount *const result = &call.message.end.unmount;

    if (mount->forced_unmount != NULL) {
        control_serve(mount->config.control, &call);
        if (mount->lost_mapped_changes || lost_above) {
            result->error = result->error != 0 ? result->error : EIO;
            result->lost_earlier = true;
            call.message.end.text[0] = '\0'; /* it would call everything safe */
        }
        reply(mount->forced_unmount, &call, 0);
    }
}

/* The kernel's copy of the last page ends in zeros, where the image may have data. */
static void drop_last_page(struct mount *mount, uint64_t bytes)
{
    const uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);

    invalidator_drop(&mount->invalidator, bytes / page * page, (bytes + page - 1) / page * page);
}

static void grow(fuse_req_t request, struct control_call *call)
{
    struct mount *const mount = mount_of(request);
    const uint64_t old_bytes = volume_bytes(mount->volume);

    drop_last_page(mount, old_bytes); /* or a mapped change would be written with those zeros */

    const int result = control_serve(mount->config.control, call);
    const uint64_t bytes = call->message.grow.bytes;

    if (result == 0 && bytes > old_bytes) {
        mount->modified_at = monotonic_read(CLOCK_REALTIME_COARSE);
        drop_last_page(mount, old_bytes);
        namespace_invalidate_attributes(mount);
        log_message(mount->config.logger, BC_LOG_INFO,
                    "grew from %" PRIu64 " to %" PRIu64 " bytes (%s)", old_bytes, bytes,
                    text_of_size(bytes).text);
    }
    reply(request, call, result);
}

static void serve_ioctl(fuse_req_t request, fuse_ino_t inode, unsigned command, void *argument,
                        struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
                        size_t out_size)
{
    struct mount *const mount = mount_of(request);
    const bool on_file = inode == mount->file_inode;
    const size_t expected = (_IOC_DIR(command) & _IOC_WRITE) != 0 ? _IOC_SIZE(command) : 0;
    /* The kernel has checked a handle's rights, but anyone may open the directory. */
    const int error = control_admit(command, fuse_req_ctx(request)->uid,
                                    on_file && handle_of(info->fh)->readable);

    (void)flags;
    (void)out_size;
    if (error != 0 || in_size < expected) {
        fuse_reply_err(request, error != 0 ? -error : EINVAL);
        return;
    }
    struct control_call call = {.command = command,
                                .device = mount->device,
                                .channel = info->fh,
                                .deadline = loop_deadline()};

    if (expected > 0) {
        memcpy(&call.message, in, expected);
    }
    if (command == CONTROL_GROW) {
        grow(request, &call);
    } else if (command != CONTROL_UNMOUNT && command != CONTROL_END) {
        const int lost =
            command == CONTROL_FLUSH && argument != NULL ? file_collect_mapped_changes(mount) : 0;
        const int result = control_serve(mount->config.control, &call);

        reply(request, &call, result != 0 ? result : -lost);
    } else if (call.message.end.unmount.force != 0) {
        begin_forced_unmount(request, &call);
    } else {
        unmount(request, &call, on_file);
    }
}

/* A handle is a channel. The directory's are odd, unlike the file's, which are addresses. */
static void open_directory(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    (void)inode;
    info->fh = 2 * mount_of(request)->directories_opened++ + 1;
    fuse_reply_open(request, info);
}

static void release_directory(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    (void)inode;
    control_hang_up(mount_of(request)->config.control, info->fh);
    fuse_reply_err(request, 0);
}

void ioctl_add_operations(struct fuse_lowlevel_ops *operations)
{
    operations->ioctl = serve_ioctl;
    operations->opendir = open_directory;
    operations->releasedir = release_directory;
}
