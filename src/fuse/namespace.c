/* The directory and the attributes: one file, which can be neither renamed nor joined by others. */
#include "config.h"

#include <errno.h>
#include <linux/fs.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "fuse/internal.h"
#include "image/file.h"

/* The kernel is told of any change that it has not made, so it may keep names and attributes. */
#define CACHE_SECONDS (365.0 * 24 * 3600)

uint64_t namespace_initial_mtime(const struct mount *mount)
{
    struct file_image_status status;

    /* Any other image may have changed at any time before. */
    return file_image_status(mount->config.control->image, &status) ? status.modified_at
                                                                    : mount->mounted_at;
}

static uint64_t dirty_bytes(const struct mount *mount)
{
    struct pool_stats stats;

    pool_read_stats(volume_pool(mount->volume), &stats);
    return stats.dirty_pages * PAGE_BYTES;
}

/*
 * Adds the space that the file takes, and returns for how long that holds. Each dirty page counts
 * as new, until it has been written.
 */
static double add_blocks(const struct mount *mount, struct stat *attributes)
{
    const uint64_t dirty = dirty_bytes(mount);
    const uint64_t bytes = (uint64_t)attributes->st_size;
    struct file_image_status status;
    const uint64_t used = file_image_status(mount->config.control->image, &status)
                              ? min_u64(status.allocated_bytes + dirty, bytes)
                              : bytes;

    if (S_ISDIR(attributes->st_mode)) {
        return CACHE_SECONDS;
    }
    /* Never 0, which some archivers take for a file that is all hole. */
    attributes->st_blocks = (blkcnt_t)(pages_covering(max_u64(used, 1)) * (PAGE_BYTES / 512));
    return dirty > 0 ? 0 : CACHE_SECONDS;
}

static struct stat attributes_of(const struct mount *mount, fuse_ino_t inode)
{
    const struct timespec mounted_at = monotonic_timespec(mount->mounted_at);
    struct stat status = {
        .st_ino = inode,
        .st_mode = S_IFDIR | 0755,
        .st_nlink = 2,
        .st_uid = getuid(),
        .st_gid = getgid(),
        .st_blksize = BC_PAGE_SIZE,
        .st_atim = mounted_at,
        .st_mtim = mounted_at,
        .st_ctim = mounted_at,
    };

    if (inode == mount->file_inode) {
        status.st_mode = S_IFREG | mount->config.mode;
        status.st_nlink = 1;
        status.st_uid = mount->config.uid;
        status.st_gid = mount->config.gid;
        status.st_size = (off_t)volume_bytes(mount->volume);
        status.st_mtim = status.st_ctim = monotonic_timespec(mount->modified_at);
    }
    return status;
}

bool namespace_keeps_access(const struct mount *mount, fuse_ino_t inode, const struct stat *wanted,
                            int fields)
{
    const struct stat present = attributes_of(mount, inode);

    return ((fields & FUSE_SET_ATTR_MODE) == 0 ||
            ((wanted->st_mode ^ present.st_mode) & ALLPERMS) == 0) &&
           ((fields & FUSE_SET_ATTR_UID) == 0 || wanted->st_uid == present.st_uid) &&
           ((fields & FUSE_SET_ATTR_GID) == 0 || wanted->st_gid == present.st_gid);
}

void namespace_reply_attributes(fuse_req_t request, fuse_ino_t inode)
{
    struct stat status = attributes_of(mount_of(request), inode);
    const double seconds = add_blocks(mount_of(request), &status);

    fuse_reply_attr(request, &status, seconds);
}

bool namespace_invalidate_attributes(const struct mount *mount)
{
    return fuse_lowlevel_notify_inval_inode(mount->session, mount->file_inode, -1, 0) == 0;
}

void namespace_see_request(struct mount *mount, const struct fuse_in_header *header)
{
    if (header->opcode == FUSE_IOCTL && header->nodeid == mount->file_inode &&
        ((const struct fuse_ioctl_in *)(header + 1))->cmd == FS_IOC_FSGETXATTR &&
        compat_discards_overtaken_attributes() &&
        emptying_see_ioctl(&mount->emptying, (pid_t)header->pid)) {
        namespace_invalidate_attributes(mount);
    }
}

static void get_attributes(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    struct mount *const mount = mount_of(request);

    (void)info;
    /* The invalidation overtakes this reply, so only its caller sees the size of 0. */
    if (inode == mount->file_inode &&
        emptying_see_stat(&mount->emptying, fuse_req_ctx(request)->pid) &&
        namespace_invalidate_attributes(mount)) {
        struct stat status = attributes_of(mount, inode);

        status.st_size = 0;
        fuse_reply_attr(request, &status, 0);
    } else {
        namespace_reply_attributes(request, inode);
    }
}

static void look_up(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    const struct mount *const mount = mount_of(request);
    struct fuse_entry_param entry = {
        .ino = mount->file_inode,
        .attr = attributes_of(mount, mount->file_inode),
        .entry_timeout = CACHE_SECONDS,
    };

    entry.attr_timeout = add_blocks(mount, &entry.attr);
    if (parent == FUSE_ROOT_ID && strcmp(name, mount->config.name) == 0) {
        fuse_reply_entry(request, &entry);
    } else {
        fuse_reply_err(request, ENOENT);
    }
}

static void read_directory(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    const struct mount *const mount = mount_of(request);
    const char *const names[] = {".", "..", mount->config.name};
    char buffer[1024];
    const size_t capacity = (size_t)min_u64(size, sizeof buffer);
    size_t used = 0;

    (void)info;
    for (uint64_t i = (uint64_t)offset; i < LENGTH(names); i++) {
        const struct stat status = attributes_of(mount, i == 2 ? mount->file_inode : inode);
        const size_t length = fuse_add_direntry(request, buffer + used, capacity - used, names[i],
                                                &status, (off_t)i + 1);

        if (length > capacity - used) {
            break;
        }
        used += length;
    }
    fuse_reply_buf(request, buffer, used);
}

static void describe_filesystem(fuse_req_t request, fuse_ino_t inode)
{
    /* A loop device takes its discard granularity from the block size. */
    const struct statvfs status = {
        .f_bsize = BC_PAGE_SIZE,
        .f_frsize = BC_PAGE_SIZE,
        .f_blocks = bc_pool_page_count(volume_pool(mount_of(request)->volume)),
        .f_files = 1,
        .f_namemax = NAME_MAX,
    };

    (void)inode;
    fuse_reply_statfs(request, &status);
}

/* Left out, these would give ENOSYS. Creating a file falls back to mknod. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
/* NOLINTBEGIN(misc-unused-parameters) */
#define REFUSE(name, ...)                                                                          \
    static void name(fuse_req_t request, __VA_ARGS__)                                              \
    {                                                                                              \
        fuse_reply_err(request, EPERM);                                                            \
    }

REFUSE(make_node, fuse_ino_t parent, const char *name, mode_t mode, dev_t device)
REFUSE(make_directory, fuse_ino_t parent, const char *name, mode_t mode)
REFUSE(make_symlink, const char *target, fuse_ino_t parent, const char *name)
REFUSE(make_link, fuse_ino_t inode, fuse_ino_t parent, const char *name)
REFUSE(remove_entry, fuse_ino_t parent, const char *name)
REFUSE(rename_entry, fuse_ino_t from, const char *old, fuse_ino_t to, const char *new, unsigned how)
/* NOLINTEND(misc-unused-parameters) */
#pragma GCC diagnostic pop

void namespace_add_operations(struct fuse_lowlevel_ops *operations)
{
    operations->getattr = get_attributes;
    operations->lookup = look_up;
    operations->readdir = read_directory;
    operations->statfs = describe_filesystem;
    operations->mknod = make_node;
    operations->mkdir = make_directory;
    operations->symlink = make_symlink;
    operations->link = make_link;
    operations->unlink = operations->rmdir = remove_entry;
    operations->rename = rename_entry;
}
