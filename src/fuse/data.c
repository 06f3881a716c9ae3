/*
 * Reads and writes. They are decoded here, from the kernel's stable wire format, because libfuse
 * would allocate for each request and again for each vectored reply.
 */
#include "config.h"

#include <errno.h>
#include <sys/uio.h>

#include "base/monotonic.h"
#include "base/wait.h"
#include "fuse/internal.h"

struct call {
    struct volume_sink sink;
    struct mount *mount;
    struct fuse_out_header header; /* of its one reply */
    uint64_t began;
    bool late;
};

/*
 * Before the reply, so that a caller finds its request counted. The reply also wakes the caller,
 * who may then keep this thread from its processor for a while that is not the request's.
 */
static void measure(const struct call *call, struct traffic *traffic, uint64_t bytes)
{
    meter_record(&call->mount->meter, traffic, bytes,
                 call->late || wait_job_has_waited() ? CONTROL_MISS : CONTROL_HIT,
                 monotonic_now() - call->began);
}

/* vector[0] is for the header. A failure means that the caller or the mount is gone. */
static void reply(struct call *call, int error, struct iovec *vector, uint32_t count)
{
    call->header.error = error;
    vector[0] = (struct iovec){&call->header, sizeof call->header};
    for (uint32_t i = 0; i < count; i++) {
        call->header.len += (uint32_t)vector[i].iov_len;
    }
    if (writev(call->mount->client.device, vector, (int)count) < 0 && errno != ENOENT) {
        static struct log_limit limit;

        log_limited(call->mount->config.logger, &limit, BC_LOG_DEBUG, "cannot reply: error %d",
                    errno);
    }
}

static void reply_error(struct call *call, int error)
{
    struct iovec header;

    reply(call, error, &header, 1);
}

static void deliver(struct volume_sink *sink, struct iovec *vector, uint32_t count)
{
    struct call *const call = CONTAINER_OF(sink, struct call, sink);
    uint64_t bytes = 0;

    for (uint32_t i = 0; i < count; i++) {
        bytes += vector[i].iov_len;
    }
    measure(call, &call->mount->meter.reads, bytes);
    reply(call, 0, vector - 1, count + 1);
}

/* A read that is answered from the end of its I/O, after this thread has moved on. */
struct late_call {
    struct call call;
    struct volume_async_read read;
};

static void end_read(struct call *call, int error)
{
    if (error != 0) {
        measure(call, &call->mount->meter.reads, 0);
        reply_error(call, error_for_kernel(error));
    }
}

static void end_async_read(struct volume_async_read *read, int error)
{
    struct late_call *const late = CONTAINER_OF(read, struct late_call, read);

    end_read(&late->call, error);
    free(late);
}

static void serve_read(struct call *call, const struct fuse_read_in *in)
{
    handle_access(handle_of(in->fh));
    /* Only a direct read names a lock owner. */
    if ((in->read_flags & FUSE_READ_LOCKOWNER) == 0) {
        invalidator_note_cached(&call->mount->invalidator, in->offset, in->offset + in->size);
    }
    mount_record(call->mount, RECORDED_READ, in->offset, in->size);

    struct volume *const volume = call->mount->config.volume;
    struct late_call *const late =
        volume_suits_async_read(volume, in->offset, in->size) ? malloc(sizeof *late) : NULL;

    if (late == NULL) {
        end_read(call, volume_read(volume, in->offset, in->size, &call->sink));
        return;
    }
    late->call = *call;
    late->call.late = true;
    late->read.sink = &late->call.sink;
    late->read.end = end_async_read;
    volume_read_async(volume, in->offset, in->size, &late->read);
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
        invalidator_drop_outside(invalidator, in->offset, end, volume_bytes(mount->config.volume));
        invalidator_drop_locked(invalidator, in->offset, end);
    } else {
        invalidator_drop(invalidator, gap_start, in->offset);
    }
    /* The kernel drops pages before a direct write at best, and may have read them again since. */
    if (is_direct(in) && invalidator_may_be_cached(invalidator, in->offset, end)) {
        loop_release_data();
        invalidator_drop_written(invalidator, in->offset, end, mount->config.options->timeout);
    }
}

static ssize_t store(struct mount *mount, const struct fuse_write_in *in, pid_t caller)
{
    struct volume *const volume = mount->config.volume;
    struct handle *const handle =
        (in->write_flags & FUSE_WRITE_CACHE) == 0 ? handle_of(in->fh) : NULL;
    const uint64_t end = min_u64(in->offset + in->size, volume_bytes(volume));
    uint64_t start = in->offset;

    if (handle != NULL) {
        handle_access(handle);
        if ((in->flags & O_DIRECT) != 0 && !handle->direct) {
            handle->direct = true;
        }
    }
    mount_record(mount, RECORDED_WRITE, in->offset, in->size);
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
    int error = start < end ? truncation_prepare_write(&mount->truncation, handle, &start, end) : 0;
    const ssize_t stored =
        error != 0 ? error : volume_write(volume, in->offset, (const uint8_t *)(in + 1), in->size);
    file_note_change(mount, handle);
    drop_stale_pages(mount, in, start, end, emptied);
    /* O_SYNC includes this bit. No FSYNC follows such a write to a direct file. */
    if (stored > 0 && (in->flags & O_DSYNC) != 0) {
        mount_record(mount, RECORDED_SYNC, 0, 0);
        error =
            emptied ? volume_sync(volume, 0, ALL_BYTES) : volume_sync(volume, start, end - start);
    }
    return error != 0 ? error : stored;
}

static void serve_write(struct call *call, const struct fuse_write_in *in, pid_t caller)
{
    const ssize_t stored = store(call->mount, in, caller);
    struct fuse_write_out out = {.size = (uint32_t)stored};
    struct iovec vector[] = {{NULL, 0}, {&out, sizeof out}};

    measure(call, &call->mount->meter.writes, stored > 0 ? (uint64_t)stored : 0);
    if (stored < 0) {
        call->mount->mapped_failures += (in->write_flags & FUSE_WRITE_CACHE) != 0;
        reply_error(call, error_for_kernel((int)stored));
    } else {
        reply(call, 0, vector, LENGTH(vector));
    }
}

bool data_serve(struct mount *mount, const uint8_t *request)
{
    const struct fuse_in_header *const header = (const struct fuse_in_header *)request;
    struct call call = {{deliver}, mount, {.unique = header->unique}, monotonic_now(), false};

    switch (header->opcode) {
    case FUSE_READ:
        serve_read(&call, (const struct fuse_read_in *)(header + 1));
        return true;
    case FUSE_WRITE:
        serve_write(&call, (const struct fuse_write_in *)(header + 1), (pid_t)header->pid);
        return true;
    case FUSE_INTERRUPT:
        /* As on a disk, I/O cannot be interrupted. This answer stops the kernel from asking. */
        reply_error(&call, -ENOSYS);
        return true;
    default:
        namespace_see_request(mount, header);
        return false;
    }
}
