/* The operations on the file, other than reading and writing. Each replies exactly once. */
#include "config.h"

#include <errno.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "fuse/caller.h"
#include "fuse/internal.h"

void file_note_change(struct mount *mount, struct handle *handle)
{
    const uint64_t now = monotonic_read(CLOCK_REALTIME_COARSE);

    atomic_store_explicit(&mount->modified_at, now, memory_order_relaxed);
    (*(handle != NULL ? &handle->changes : &mount->handles.mapped_changes))++;
}

static struct handle *use(const struct fuse_file_info *info)
{
    handle_use(handle_of(info->fh));
    return handle_of(info->fh);
}

static void open_file(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    const struct options *const options = mount->config.options;
    const bool writable = (info->flags & O_ACCMODE) != O_RDONLY;
    struct handle *handle = NULL;
    /* The mount may have been made writable again behind our back. */
    const int error =
        writable && options->read_only
            ? -EROFS
            : handles_open(&mount->handles, fuse_req_ctx(request)->pid, info->flags, &handle);

    (void)inode;
    if (error != 0) {
        fuse_reply_err(request, -error);
        return;
    }
    info->fh = (uintptr_t)handle;
    info->direct_io = !options->kernel_cache;
    info->keep_cache = true;
    info->noflush = !writable;
    if (compat_reply_open(request, info) != 0) {
        handles_close(&mount->handles, handle); /* no release will come */
    }
}

/* Sent at each close, which waits for it. The release that follows the last one does not. */
static void flush_file(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    const struct mount *const mount = mount_of(request);
    struct handle *const handle = use(info);
    const uint64_t changes = handle_changes(&mount->handles, handle);
    int error = 0;

    (void)inode;
    if (mount->config.options->flush_on_close && changes != handle->flushed &&
        (error = volume_write_out(mount->config.volume)) == 0) {
        handle->flushed = changes;
    }
    fuse_reply_err(request, error == -ENOSYS ? EIO : -error);
}

static void release_file(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    (void)inode;
    handles_close(&mount_of(request)->handles, handle_of(info->fh));
    fuse_reply_err(request, 0);
}

static void sync_file(fuse_req_t request, fuse_ino_t inode, int data_only,
                      struct fuse_file_info *info)
{
    (void)inode;
    (void)data_only;
    use(info);
    mount_record(mount_of(request), RECORDED_SYNC, 0, 0);

    const int error = volume_sync(mount_of(request)->config.volume, 0, ALL_BYTES);
    /* ENOSYS would tell the kernel to let every later sync succeed without asking. */
    fuse_reply_err(request, error == -ENOSYS ? EIO : -error);
}

/*
 * When an O_DIRECT write that reaches past the end fails, the kernel truncates the file to its full
 * size, with a request that equals the user's ftruncate. We may not even have seen that write, as
 * with a bad buffer. The kernel ignores our answer, so a refusal harms nobody, and tells a user
 * whom we could not recognise that the gap has not been zeroed.
 */
static int check_truncate_to_end(struct mount *mount, const struct handle *handle, pid_t caller)
{
    const enum caller_call call = caller_system_call(caller);

    if (call == CALL_UNKNOWN && handle->direct) {
        log_message(mount->config.logger, BC_LOG_WARN,
                    "refused to extend an O_DIRECT descriptor to the full size, because the kernel "
                    "asks the same after a failed write; if a program did, use zero_gaps=all");
        return -EPERM;
    }
    return call == CALL_WRITE ? -EPERM : 0;
}

static int truncate_file(fuse_req_t request, uint64_t length, const struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);

    if (length > volume_bytes(mount->config.volume)) {
        return -EFBIG;
    }
    if (!mount->config.options->zero_gaps) {
        return 0;
    }
    if (info == NULL) {
        marks_truncate_unnamed(&mount->marks, fuse_req_ctx(request)->pid, length);
        return 0;
    }
    struct handle *const handle = use(info);
    const bool doubtful = length == volume_bytes(mount->config.volume);
    if (doubtful && !marks_has_gap(&mount->marks, handle, length)) {
        return 0;
    }
    const int error =
        doubtful ? check_truncate_to_end(mount, handle, fuse_req_ctx(request)->pid) : 0;
    return error != 0 ? error : marks_truncate(&mount->marks, handle, length);
}

static void set_attributes(fuse_req_t request, fuse_ino_t inode, struct stat *status, int fields,
                           struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    int error = 0;

    if ((fields & (FUSE_SET_ATTR_MODE | FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID)) != 0) {
        error = -EPERM;
    } else if ((fields & FUSE_SET_ATTR_SIZE) != 0) {
        error = truncate_file(request, (uint64_t)status->st_size, info);
    } else if ((fields & FUSE_SET_ATTR_MTIME) != 0 && inode == mount->file_inode &&
               status->st_mtim.tv_sec >= 0) {
        mount->modified_at =
            (uint64_t)status->st_mtim.tv_sec * SECOND + (uint64_t)status->st_mtim.tv_nsec;
    }
    if (error != 0) {
        fuse_reply_err(request, -error);
    } else {
        namespace_reply_attributes(request, inode);
    }
}

static int zero_range(struct mount *mount, struct handle *handle, int mode, uint64_t offset,
                      uint64_t length)
{
    const int action = mode & ~FALLOC_FL_KEEP_SIZE;
    int error = 0;

    /* As on a disk, space cannot be reserved: the cache could not keep that promise. */
    if (action != FALLOC_FL_PUNCH_HOLE && action != FALLOC_FL_ZERO_RANGE) {
        return -EOPNOTSUPP;
    }
    if (action == mode) {
        error = offset + length > volume_bytes(mount->config.volume)
                    ? -EFBIG
                    : marks_extend(&mount->marks, handle, offset + length);
    }
    if (error == 0) {
        mount_record(mount, RECORDED_TRIM, offset, length);
        error = volume_zero(mount->config.volume,
                            action == FALLOC_FL_PUNCH_HOLE ? IO_DISCARD : IO_ZERO, offset, length);
        file_note_change(mount, handle);
    }
    return error;
}

static void allocate(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset, off_t length,
                     struct fuse_file_info *info)
{
    (void)inode;
    fuse_reply_err(request, -zero_range(mount_of(request), use(info), mode, (uint64_t)offset,
                                        (uint64_t)length));
}

static void seek(fuse_req_t request, fuse_ino_t inode, off_t offset, int whence,
                 struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    const uint64_t bytes = volume_bytes(mount->config.volume);
    uint64_t found = (uint64_t)offset;
    int error = 0;

    if (found < bytes && mount_may_have_mapped_changes(mount)) {
        /* The kernel may hold changes that we have not seen, so no hole is certain. */
        found = whence == SEEK_HOLE ? bytes : found;
    } else {
        error = volume_seek(mount->config.volume, whence == SEEK_DATA ? IO_SEEK_DATA : IO_SEEK_HOLE,
                            &found);
    }
    (void)inode;
    use(info);
    if (error != 0) {
        fuse_reply_err(request, -error);
    } else {
        fuse_reply_lseek(request, (off_t)found);
    }
}

void file_add_operations(struct fuse_lowlevel_ops *operations)
{
    operations->open = open_file;
    operations->flush = flush_file;
    operations->release = release_file;
    operations->fsync = sync_file;
    operations->setattr = set_attributes;
    operations->fallocate = allocate;
    operations->lseek = seek;
}
