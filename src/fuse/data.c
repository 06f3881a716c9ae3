/*
 * Reads and writes. They are decoded here, from the kernel's stable wire format, because libfuse
 * would allocate for each request and again for each vectored reply.
 */
#include "config.h"

#include <errno.h>
#include <sys/uio.h>

#include "base/monotonic.h"
#include "fuse/internal.h"

/* vector[0] is for the header. A failure means that the caller or the mount is gone. */
static void reply(const struct mount *mount, uint64_t unique, int error, struct iovec *vector,
                  uint32_t count)
{
    struct fuse_out_header header = {.error = error, .unique = unique};

    vector[0] = (struct iovec){&header, sizeof header};
    for (uint32_t i = 0; i < count; i++) {
        header.len += (uint32_t)vector[i].iov_len;
    }
    if (writev(mount->client.device, vector, (int)count) < 0 && errno != ENOENT) {
        static struct log_limit limit;

        log_limited(mount->config.logger, &limit, BC_LOG_DEBUG, "cannot reply: error %d", errno);
    }
    vector[0].iov_base = NULL;
}

void data_answer(struct read_sink *sink, const struct request *request, int error,
                 struct iovec *vector, uint32_t count)
{
    reply(CONTAINER_OF(sink, struct mount, sink), request->tag, error_for_kernel(error), vector - 1,
          count + 1);
}

static void serve_read(struct mount *mount, const struct fuse_in_header *header)
{
    const struct fuse_read_in *const in = (const struct fuse_read_in *)(header + 1);
    struct request request = {REQUEST_READ,
                              in->offset,
                              in->size,
                              .async = true,
                              .alone = loop_caller_is_alone(),
                              .tag = header->unique,
                              .began = monotonic_now()};

    handle_access(handle_of(in->fh));
    /* Only a direct read names a lock owner. */
    if ((in->read_flags & FUSE_READ_LOCKOWNER) == 0) {
        invalidator_note_cached(&mount->invalidator, in->offset, in->offset + in->size);
    }
    mount_serve(mount, &request);
}

/* Only a direct write names a lock owner. Its flags lack O_DIRECT if it comes from a loop device.
 */
static bool is_direct(const struct fuse_write_in *in)
{
    return (in->write_flags & FUSE_WRITE_LOCKOWNER) != 0;
}

/*
 * Drops the kernel's pages of what a write has changed: its own bytes up to end, a gap from
 * gap_start, or after an emptying the whole file. Not earlier, or a reader could bring a page back
 * without the write.
 */
static void drop_stale_pages(struct mount *mount, const struct fuse_write_in *in,
                             uint64_t gap_start, uint64_t end, bool emptied)
{
    struct invalidator *const invalidator = &mount->invalidator;

    if (emptied) {
        invalidator_drop_outside(invalidator, in->offset, end, volume_bytes(mount->volume));
        invalidator_drop_locked(invalidator, in->offset, end);
    } else {
        invalidator_drop(invalidator, gap_start, in->offset);
    }
    /* The kernel drops pages before a direct write at best, and may have read them again since. */
    if (is_direct(in) && invalidator_may_be_cached(invalidator, in->offset, end)) {
        loop_release_data();
        invalidator_drop_written(invalidator, in->offset, end, mount->config.timeout);
    }
}

static ssize_t store(struct mount *mount, const struct fuse_write_in *in, pid_t caller)
{
    /* Clipped here, so that a growth cannot let it reach further than was prepared for. */
    const uint64_t end = in->offset + volume_clip(mount->volume, in->offset, in->size);
    /* O_SYNC includes that bit. No FSYNC follows such a write to a direct file. */
    struct request request = {REQUEST_WRITE,
                              in->offset,
                              end - in->offset,
                              .data = (const uint8_t *)(in + 1),
                              .sync = (in->flags & O_DSYNC) != 0,
                              .began = monotonic_now()};
    struct handle *const handle =
        (in->write_flags & FUSE_WRITE_CACHE) == 0 ? handle_of(in->fh) : NULL;
    uint64_t start = in->offset;

    if (handle != NULL) {
        handle_access(handle);
        if ((in->flags & O_DIRECT) != 0 && !handle->direct) {
            handle->direct = true;
        }
    }
    if (start < end && !is_direct(in)) {
        invalidator_note_cached(&mount->invalidator, start, end);
    }

    const int emptied =
        start < end
            ? emptying_prepare_write(&mount->emptying, handle != NULL ? caller : 0, start, end)
            : 0;
    if (emptied < 0) {
        return emptied;
    }
    const int error =
        start < end ? truncation_prepare_write(&mount->truncation, handle, &start, end) : 0;
    request.gap = in->offset - start;

    const ssize_t stored = error != 0 ? error : mount_serve(mount, &request);
    file_note_change(mount, handle);
    drop_stale_pages(mount, in, start, end, emptied);
    return stored == 0 && in->size > 0 ? -ENOSPC : stored;
}

static void serve_write(struct mount *mount, const struct fuse_in_header *header)
{
    const struct fuse_write_in *const in = (const struct fuse_write_in *)(header + 1);
    const ssize_t stored = store(mount, in, (pid_t)header->pid);
    struct fuse_write_out out = {.size = (uint32_t)stored};
    struct iovec vector[] = {{NULL, 0}, {&out, sizeof out}};

    if (stored < 0) {
        mount->mapped_failures += (in->write_flags & FUSE_WRITE_CACHE) != 0;
        reply(mount, header->unique, error_for_kernel((int)stored), vector, 1);
    } else {
        reply(mount, header->unique, 0, vector, LENGTH(vector));
    }
}

bool data_serve(struct mount *mount, const uint8_t *request)
{
    const struct fuse_in_header *const header = (const struct fuse_in_header *)request;
    struct iovec header_only[1];

    switch (header->opcode) {
    case FUSE_READ:
        serve_read(mount, header);
        return true;
    case FUSE_WRITE:
        serve_write(mount, header);
        return true;
    case FUSE_INTERRUPT:
        /* As on a disk, I/O cannot be interrupted. This answer stops the kernel from asking. */
        reply(mount, header->unique, -ENOSYS, header_only, 1);
        return true;
    default:
        namespace_see_request(mount, header);
        return false;
    }
}
