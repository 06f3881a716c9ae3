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

int file_collect_mapped_changes(struct mount *mount)
{
    const uint64_t before = mount->mapped_failures;

    if (mount_may_have_mapped_changes(mount)) {
        wait_announce();
        fuse_lowlevel_notify_inval_inode(mount->session, mount->file_inode, 0, 0);
    }
    return mount->mapped_failures == before ? 0 : -EIO;
}

static struct handle *use(const struct fuse_file_info *info)
{
    handle_use(handle_of(info->fh));
    return handle_of(info->fh);
}

static void reply_result(fuse_req_t request, int error)
{
    fuse_reply_err(request, -error_for_kernel(error));
}

static void open_file(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    const bool writable = (info->flags & O_ACCMODE) != O_RDONLY;
    struct handle *handle = NULL;
    /* The mount may have been made writable again behind our back. */
    const int error =
        writable && mount->config.read_only
            ? -EROFS
            : handles_open(&mount->handles, fuse_req_ctx(request)->pid, info->flags, &handle);

    (void)inode;
    if (error != 0) {
        reply_result(request, error);
        return;
    }
    info->fh = (uintptr_t)handle;
    info->direct_io = !mount->config.kernel_cache;
    info->keep_cache = true;
    info->noflush = !writable;
    if (compat_reply_open(request, info) != 0) {
        handles_close(&mount->handles, handle); /* no release will come */
    }
}

/* Sent at each close, which waits for it. The release that follows the last one does not. */
static void flush_file(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    struct handle *const handle = use(info);
    const uint64_t changes = handle_changes(&mount->handles, handle);
    int error = 0;

    (void)inode;
    emptying_flush(&mount->emptying, handle);
    if (mount->config.flush_on_close && changes != handle->flushed &&
        (error = mount_serve_range(mount, REQUEST_WRITE_OUT, 0, ALL_BYTES)) == 0) {
        handle->flushed = changes;
    }
    reply_result(request, error);
}

static void release_file(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    (void)inode;
    control_hang_up(mount_of(request)->config.control, info->fh);
    emptying_release(&mount_of(request)->emptying, handle_of(info->fh));
    handles_close(&mount_of(request)->handles, handle_of(info->fh));
    fuse_reply_err(request, 0);
}

static void sync_file(fuse_req_t request, fuse_ino_t inode, int data_only,
                      struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);

    (void)inode;
    (void)data_only;
    use(info);

    const int unsettled = invalidator_settle(&mount->invalidator, mount->config.timeout);
    const int error = mount_serve_range(mount, REQUEST_SYNC, 0, ALL_BYTES);
    reply_result(request, error != 0 ? error : unsettled);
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
        static struct log_limit limit;

        log_limited(mount->config.logger, &limit, BC_LOG_WARN,
                    "refused to extend an O_DIRECT descriptor to the full size, because the kernel "
                    "asks the same after a failed write; if a program did, use zero_gaps=all");
        return -EPERM;
    }
    return call == CALL_WRITE ? -EPERM : 0;
}

/*
 * The kernel's own truncate is to the size that it believes in, which after a growth can be an
 * earlier one. Only a caller that is seen to be in ftruncate means such a length as it stands.
 */
static bool is_to_end(const struct mount *mount, const struct handle *handle, pid_t caller,
                      uint64_t length)
{
    return length == volume_bytes(mount->volume) ||
           (handle != NULL && length >= mount->told_bytes &&
            caller_system_call(caller) != CALL_FTRUNCATE);
}

static int truncate_handle(struct mount *mount, struct handle *handle, pid_t caller,
                           uint64_t length)
{
    if (is_to_end(mount, handle, caller, length)) {
        if (!truncation_has_gap(&mount->truncation, handle, length)) {
            return 0;
        }
        const int error = check_truncate_to_end(mount, handle, caller);
        if (error != 0) {
            return error;
        }
    } else if (length == 0) {
        emptying_begin(&mount->emptying, handle, caller);
    }
    return truncation_by_handle(&mount->truncation, handle, length);
}

/* The kernel's own truncate is to the full size, so it zeroes nothing here either. */
static int zero_tail(struct mount *mount, struct handle *handle, pid_t caller, uint64_t start)
{
    const uint64_t end = volume_bytes(mount->volume);

    if (is_to_end(mount, handle, caller, start)) {
        return 0;
    }
    const int error = mount_serve_range(mount, REQUEST_DISCARD, start, end - start);
    file_note_change(mount, handle);
    invalidator_drop_outside(&mount->invalidator, 0, start, end);
    invalidator_drop_locked(&mount->invalidator, start, start + 1);
    return error;
}

static int truncate_file(fuse_req_t request, uint64_t length, const struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    struct handle *const handle = info != NULL ? use(info) : NULL;
    const pid_t caller = fuse_req_ctx(request)->pid;

    if (handle != NULL && length > 0) {
        handle_access(handle);
    }
    if (length > volume_bytes(mount->volume)) {
        return -EFBIG;
    }
    if (mount->config.zero_gaps != ZERO_GAPS_YES) {
        return mount->config.zero_gaps == ZERO_GAPS_ALL ? zero_tail(mount, handle, caller, length)
                                                        : 0;
    }
    if (handle == NULL) {
        truncation_by_name(&mount->truncation, caller, length);
        return 0;
    }
    return truncate_handle(mount, handle, caller, length);
}

static void set_attributes(fuse_req_t request, fuse_ino_t inode, struct stat *status, int fields,
                           struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    int error = 0;

    if (!namespace_keeps_access(mount, inode, status, fields)) {
        error = -EPERM;
    } else if ((fields & FUSE_SET_ATTR_SIZE) != 0) {
        error = truncate_file(request, (uint64_t)status->st_size, info);
    } else if ((fields & FUSE_SET_ATTR_MTIME) != 0 && inode == mount->file_inode &&
               status->st_mtim.tv_sec >= 0) {
        mount->modified_at =
            (uint64_t)status->st_mtim.tv_sec * SECOND + (uint64_t)status->st_mtim.tv_nsec;
    }
    if (error != 0) {
        reply_result(request, error);
        return;
    }
    /* The kernel may discard any other answer's size. It takes this one before the next truncate.
     */
    if (inode == mount->file_inode) {
        mount->told_bytes = volume_bytes(mount->volume);
    }
    namespace_reply_attributes(request, inode);
}

static int zero_range(struct mount *mount, struct handle *handle, pid_t caller,
                      enum request_kind kind, uint64_t offset, uint64_t length)
{
    const uint64_t bytes = volume_bytes(mount->volume);
    const int emptied = offset < bytes ? emptying_prepare_write(&mount->emptying, caller, 0, 0) : 0;

    if (emptied < 0) {
        return emptied;
    }
    const int error = mount_serve_range(mount, kind, offset, length);
    file_note_change(mount, handle);
    if (emptied) {
        invalidator_drop_outside(&mount->invalidator, 0, 0, bytes);
    }
    return error;
}

static void allocate(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset, off_t length,
                     struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    struct handle *const handle = handle_of(info->fh);
    const uint64_t end = (uint64_t)offset + (uint64_t)length;
    const int action = mode & ~FALLOC_FL_KEEP_SIZE;
    const bool zeroes = action == FALLOC_FL_PUNCH_HOLE || action == FALLOC_FL_ZERO_RANGE;
    int error = 0;

    (void)inode;
    handle_access(handle);
    /*
     * As on a disk, space cannot be reserved: the cache could not keep that promise. But this is
     * also how a descriptor that has seen an empty file extends it.
     */
    if (!zeroes && !(mode == 0 && handle->seen_empty)) {
        error = -EOPNOTSUPP;
    } else if (action == mode) {
        error = end > volume_bytes(mount->volume)
                    ? -EFBIG
                    : truncation_extend(&mount->truncation, handle, end);
    }
    if (error == 0 && zeroes) {
        error = zero_range(mount, handle, fuse_req_ctx(request)->pid,
                           action == FALLOC_FL_PUNCH_HOLE ? REQUEST_DISCARD : REQUEST_ZERO,
                           (uint64_t)offset, (uint64_t)length);
    }
    reply_result(request, error);
}

static void seek(fuse_req_t request, fuse_ino_t inode, off_t offset, int whence,
                 struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);
    const uint64_t bytes = volume_bytes(mount->volume);
    struct request search = {.kind = whence == SEEK_DATA ? REQUEST_SEEK_DATA : REQUEST_SEEK_HOLE,
                             .offset = (uint64_t)offset};
    int error = 0;

    if (search.offset < bytes && mount_may_have_mapped_changes(mount)) {
        /* The kernel may hold changes that we have not seen, so no hole is certain. */
        search.offset = whence == SEEK_HOLE ? bytes : search.offset;
    } else {
        error = (int)mount_serve(mount, &search);
    }
    (void)inode;
    use(info);
    if (error != 0) {
        reply_result(request, error);
    } else {
        fuse_reply_lseek(request, (off_t)search.offset);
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
