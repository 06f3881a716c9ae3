/* What the files that serve requests share. Only they see libfuse. */
#ifndef FUSE_INTERNAL_H
#define FUSE_INTERNAL_H

#define FUSE_USE_VERSION 312

#include <errno.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <sys/eventfd.h>

#include "fuse/emptying.h"
#include "fuse/loop.h"
#include "fuse/mount.h"
#include "fuse/truncation.h"

struct mount {
    /* Never change while requests are served. */
    struct mount_config config;
    struct fuse_session *session;
    struct loop_client client;
    struct loop *loop;
    struct read_sink sink;
    struct volume *volume;
    fuse_ino_t file_inode; /* the root itself, if the mountpoint is a file */
    uint64_t mounted_at;   /* times are nanoseconds since the epoch */
    int end_bell;          /* an eventfd */
    bool mounted;
    dev_t device; /* of the mounted filesystem */

    _Atomic enum mount_end end;
    _Atomic fuse_req_t forced_unmount; /* waits for its answer until serving has stopped */
    unsigned forced_command;           /* these two are read once serving has stopped */
    bool forced_no_drain;
    _Atomic uint64_t modified_at;
    _Atomic uint64_t told_bytes; /* the kernel believes in no smaller size; see set_attributes */
    _Atomic uint64_t mapped_failures; /* writes from the kernel's cache, which it does not repeat */
    bool lost_mapped_changes;         /* set once serving has stopped */
    _Atomic uint64_t directories_opened;
    struct handles handles;
    struct truncation truncation;
    struct emptying emptying;
    struct invalidator invalidator;
};

static inline struct mount *mount_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

static inline struct handle *handle_of(uint64_t file_handle)
{
    return (struct handle *)(uintptr_t)file_handle;
}

/*
 * An error from below, or 0, as the kernel may be told it. It rejects 512 and up, which filesystems
 * leak, and the caller would wait for ever. After ENOSYS it would never ask again, and let every
 * sync succeed.
 */
static inline int error_for_kernel(int error)
{
    return error <= -512 || error == -ENOSYS ? -EIO : error;
}

/* Serves a request as part of the kernel's call that this thread is working on. */
static inline ssize_t mount_serve(struct mount *mount, struct request *request)
{
    request->deadline = loop_deadline();
    request->queue = loop_queue();
    return meter_serve(&mount->config.control->meter, request);
}

/* The same for a kind that has no data. */
static inline int mount_serve_range(struct mount *mount, enum request_kind kind, uint64_t offset,
                                    uint64_t length)
{
    return (int)mount_serve(mount,
                            &(struct request){.kind = kind, .offset = offset, .length = length});
}

/* True if the kernel could be holding changes that it has not sent us. */
static inline bool mount_may_have_mapped_changes(struct mount *mount)
{
    return mount->invalidator.needed && handles_can_map_shared(&mount->handles);
}

/*
 * Has the kernel send such changes, which empties its cache. Requests must be being served. -EIO if
 * some could not be stored, and are lost.
 */
int file_collect_mapped_changes(struct mount *mount);

/* Makes mount_await_end return. */
static inline void mount_end(struct mount *mount, enum mount_end end)
{
    if (end != MOUNT_ENDED) {
        mount->end = end;
    }
    eventfd_write(mount->end_bell, 1);
}

/* Each fills in the operations that it serves. */
void namespace_add_operations(struct fuse_lowlevel_ops *operations);
void file_add_operations(struct fuse_lowlevel_ops *operations);
void ioctl_add_operations(struct fuse_lowlevel_ops *operations);

/* After serving has stopped: syncs, and tells a forced unmount what was lost. */
void ioctl_finish(struct mount *mount, bool lost_above, struct deadline *deadline);

/* False once the last copy of the mount has gone, or its connection has been cut. */
bool mount_is_connected(const struct mount *mount);

/* Takes this mount and its bind mounts out of the tree, and ends the connection. */
void detach_mount(struct mount *mount);

/* True unless the fields change the owner, the group or the mode. */
bool namespace_keeps_access(const struct mount *mount, fuse_ino_t inode, const struct stat *wanted,
                            int fields);

/* Looks at a request on its way to libfuse. */
void namespace_see_request(struct mount *mount, const struct fuse_in_header *header);

/* What the file shows until it is changed. */
uint64_t namespace_initial_mtime(const struct mount *mount);

/* Has the kernel ask for them again. It leaves the kernel's pages alone, and so never waits. */
bool namespace_invalidate_attributes(const struct mount *mount);

void namespace_reply_attributes(fuse_req_t request, fuse_ino_t inode);

/* Records that the file's content has changed through a handle. */
void file_note_change(struct mount *mount, struct handle *handle);

/* The sink of the mount's reads. */
void data_answer(struct read_sink *sink, const struct request *request, int error,
                 struct iovec *vector, uint32_t count);

/* Serves a read or a write, and returns false for any other request. */
bool data_serve(struct mount *mount, const uint8_t *request);

/* compat.c: what libfuse has an API for only in later releases. */

/* These three follow each other: after mounting, on the INIT request, and in its callback. */
int compat_prepare(struct fuse_session *session);
void compat_see_init(const uint8_t *request, size_t length);
void compat_negotiate(struct fuse_conn_info *connection);

/* True if the kernel passes on, but does not keep, attributes that an invalidation overtook. */
bool compat_discards_overtaken_attributes(void);

/* Like fuse_reply_open, and asks for parallel writes if the handle is direct. */
int compat_reply_open(fuse_req_t request, struct fuse_file_info *info);

#endif
