/* The daemon's side of blkcachectl; see protocol.h. */
#include "config.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/wait.h"
#include "fuse/internal.h"
#include "fuse/protocol.h"
#include "image/file.h"

_Static_assert(sizeof(struct pool_stats) <= CONTROL_MAX_STATS * sizeof(uint64_t), "stats must fit");

_Static_assert(CURVE_POINTS <= CONTROL_MAX_POINTS, "the curve must fit");

static void fill_curve(struct bc_pool *pool, struct control_status *status)
{
    struct curve_estimate curve;

    pool_read_curve(pool, &curve);
    status->sampled_accesses = curve.sampled;
    status->point_count = CURVE_POINTS;
    for (size_t i = 0; i < CURVE_POINTS; i++) {
        status->points[i] = (struct control_point){
            .cache_bytes = curve.points[i].frames * PAGE_BYTES,
            .miss_ratio = (uint64_t)(curve.points[i].miss_ratio * CONTROL_RATIO_UNIT),
        };
    }
}

static void reply_status(fuse_req_t request, const struct mount *mount)
{
    struct bc_pool *const pool = mount->config.pool;
    struct pool_stats stats;
    struct control_status status = {
        .image_bytes = volume_bytes(mount->config.volume),
        .stat_count = sizeof stats / sizeof(uint64_t),
    };

    pool_read_stats(pool, &stats);
    fill_curve(pool, &status);
    memcpy(status.stats, &stats, sizeof stats);
    snprintf(status.policy, sizeof status.policy, "%s", pool_read_config(pool).policy->name);
    snprintf(status.io_engine, sizeof status.io_engine, "%s", pool_io_engine(pool));
    snprintf(status.image_io, sizeof status.image_io, "%s",
             image_io_names[pool_image(pool)->direct ? IMAGE_IO_DIRECT : IMAGE_IO_BUFFERED]);
    snprintf(status.image, sizeof status.image, "%s", mount->config.image);
    fuse_reply_ioctl(request, 0, &status, sizeof status);
}

static void reply_flush(fuse_req_t request, struct mount *mount, bool collect)
{
    if (collect && mount_may_have_mapped_changes(mount)) {
        wait_announce();
        fuse_lowlevel_notify_inval_inode(mount->session, mount->file_inode, 0, 0);
    }
    const int error = volume_sync(mount->config.volume, 0, ALL_BYTES);

    /* The image's error is the result, so that it cannot be taken for one of the call itself. */
    fuse_reply_ioctl(request, -error, NULL, 0);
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
        .error = -volume_sync(mount->config.volume, 0, ALL_BYTES),
        .pid = (uint64_t)getpid(),
        .pid_namespace = control_pid_namespace(),
    };

    if (result.error != 0) {
        result.lost_earlier = pool_list_unwritten(mount->config.pool, note_unwritten, &result);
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

void control_finish(struct mount *mount)
{
    if (mount->forced_unmount != NULL) {
        const struct control_unmount result = sync_for_unmount(mount);

        fuse_reply_ioctl(mount->forced_unmount, 0, &result, sizeof result);
    }
}

static void control(fuse_req_t request, fuse_ino_t inode, unsigned command, void *argument,
                    struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
                    size_t out_size)
{
    struct mount *const mount = mount_of(request);
    const uid_t caller = fuse_req_ctx(request)->uid;
    const bool in_charge = caller == 0 || caller == mount->user;
    const bool on_file = inode == mount->file_inode;

    (void)flags;
    (void)out_size;
    if (command == CONTROL_STATUS) {
        /* The kernel has checked a handle's rights, but anyone may open the directory. */
        if (in_charge || (on_file && handle_of(info->fh)->readable)) {
            reply_status(request, mount);
        } else {
            fuse_reply_err(request, EACCES);
        }
    } else if (command != CONTROL_FLUSH && command != CONTROL_UNMOUNT) {
        fuse_reply_err(request, ENOTTY);
    } else if (!in_charge) {
        fuse_reply_err(request, EPERM);
    } else if (command == CONTROL_FLUSH) {
        reply_flush(request, mount, argument != NULL);
    } else if (in_size != sizeof(struct control_unmount)) {
        fuse_reply_err(request, EINVAL);
    } else if (((const struct control_unmount *)in)->force != 0) {
        begin_forced_unmount(request, mount);
    } else {
        reply_unmount(request, mount, on_file);
    }
}

void control_add_operations(struct fuse_lowlevel_ops *operations)
{
    operations->ioctl = control;
}
