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
        log_message(call->mount->config.logger, BC_LOG_DEBUG, "cannot reply: error %d", errno);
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
    struct volume_late_read read;
};

static void end_read(struct call *call, int error)
{
    if (error != 0) {
        measure(call, &call->mount->meter.reads, 0);
        reply_error(call, error);
    }
}

static void end_late_read(struct volume_late_read *read, int error)
{
    struct late_call *const late = CONTAINER_OF(read, struct late_call, read);

    end_read(&late->call, error);
    free(late);
}

static void serve_read(struct call *call, const struct fuse_read_in *in)
{
    handle_use(handle_of(in->fh));
    /* Only a direct read names a lock owner. */
    if ((in->read_flags & FUSE_READ_LOCKOWNER) == 0) {
        call->mount->invalidator.needed = true;
    }
    mount_record(call->mount, RECORDED_READ, in->offset, in->size);

    struct volume *const volume = call->mount->config.volume;
    struct late_call *const late =
        volume_suits_late_read(volume, in->offset, in->size) ? malloc(sizeof *late) : NULL;

    if (late == NULL) {
        end_read(call, volume_read(volume, in->offset, in->size, &call->sink));
        return;
    }
    late->call = *call;
    late->call.late = true;
    late->read.sink = &late->call.sink;
    late->read.end = end_late_read;
    volume_read_late(volume, in->offset, in->size, &late->read);
}

static ssize_t store(struct mount *mount, const struct fuse_write_in *in)
{
    struct volume *const volume = mount->config.volume;
    struct handle *const handle =
        (in->write_flags & FUSE_WRITE_CACHE) == 0 ? handle_of(in->fh) : NULL;
    const uint64_t end = min_u64(in->offset + in->size, volume_bytes(volume));
    uint64_t start = in->offset;

    if (handle != NULL) {
        handle_use(handle);
        if ((in->flags & O_DIRECT) != 0 && !handle->direct) {
            handle->direct = true;
        }
    }
    mount_record(mount, RECORDED_WRITE, in->offset, in->size);

    int error = start < end ? marks_prepare_write(&mount->marks, handle, &start, end) : 0;
    if (error != 0) {
        return error;
    }
    const ssize_t stored = volume_write(volume, in->offset, (const uint8_t *)(in + 1), in->size);
    file_note_change(mount, handle);
    /* Only now, or a reader could bring the gap's last page back without these bytes. */
    invalidator_drop(&mount->invalidator, start, in->offset);
    /* O_SYNC includes this bit. No FSYNC follows such a write to a direct file. */
    if (stored > 0 && (in->flags & O_DSYNC) != 0) {
        mount_record(mount, RECORDED_SYNC, 0, 0);
        error = volume_sync(volume, start, end - start);
    }
    return error != 0 ? error : stored;
}

static void serve_write(struct call *call, const struct fuse_write_in *in)
{
    const ssize_t stored = store(call->mount, in);
    struct fuse_write_out out = {.size = (uint32_t)stored};
    struct iovec vector[] = {{NULL, 0}, {&out, sizeof out}};

    measure(call, &call->mount->meter.writes, stored > 0 ? (uint64_t)stored : 0);
    if (stored < 0) {
        call->mount->mapped_failures += (in->write_flags & FUSE_WRITE_CACHE) != 0;
        reply_error(call, (int)stored);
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
        serve_write(&call, (const struct fuse_write_in *)(header + 1));
        return true;
    case FUSE_INTERRUPT:
        /* As on a disk, I/O cannot be interrupted. This answer stops the kernel from asking. */
        reply_error(&call, -ENOSYS);
        return true;
    default:
        return false;
    }
}
