/* The directory and the attributes: one file, which can be neither renamed nor joined by others. */
#include "config.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "fuse/internal.h"

/* Names and attributes change only through the kernel, so it may keep them for as long as it likes.
 */
#define CACHE_SECONDS (365.0 * 24 * 3600)

static uint64_t or_default(uint64_t option, uint64_t fallback)
{
    return option != OPTION_UNSET ? option : fallback;
}

/* Never 0, which some archivers take for a file that is all hole. */
static uint64_t allocated_bytes(const struct mount *mount)
{
    const struct image *const image = pool_image(mount->config.pool);

    return max_u64(image->bytes - image->hole_bytes, 1);
}

static struct stat attributes_of(const struct mount *mount, fuse_ino_t inode)
{
    const struct options *const options = mount->config.options;
    const struct timespec mounted_at = monotonic_timespec(mount->mounted_at);
    struct stat status = {
        .st_ino = inode,
        .st_mode = S_IFDIR | 0755,
        .st_nlink = 2,
        .st_uid = mount->user,
        .st_gid = getgid(),
        .st_blksize = BC_PAGE_SIZE,
        .st_atim = mounted_at,
        .st_mtim = mounted_at,
        .st_ctim = mounted_at,
    };

    if (inode == mount->file_inode) {
        status.st_mode =
            S_IFREG | (mode_t)or_default(options->mode, options->read_only ? 0400 : 0600);
        status.st_nlink = 1;
        status.st_uid = (uid_t)or_default(options->uid, status.st_uid);
        status.st_gid = (gid_t)or_default(options->gid, status.st_gid);
        status.st_size = (off_t)volume_bytes(mount->config.volume);
        status.st_blocks = (blkcnt_t)(pages_covering(allocated_bytes(mount)) * (PAGE_BYTES / 512));
        status.st_mtim = status.st_ctim = monotonic_timespec(mount->modified_at);
    }
    return status;
}

void namespace_reply_attributes(fuse_req_t request, fuse_ino_t inode)
{
    const struct stat status = attributes_of(mount_of(request), inode);

    fuse_reply_attr(request, &status, CACHE_SECONDS);
}

static void get_attributes(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info)
{
    (void)info;
    namespace_reply_attributes(request, inode);
}

static void look_up(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    const struct mount *const mount = mount_of(request);
    const struct fuse_entry_param entry = {
        .ino = mount->file_inode,
        .attr = attributes_of(mount, mount->file_inode),
        .attr_timeout = CACHE_SECONDS,
        .entry_timeout = CACHE_SECONDS,
    };

    if (parent == FUSE_ROOT_ID && strcmp(name, mount->config.options->name) == 0) {
        fuse_reply_entry(request, &entry);
    } else {
        fuse_reply_err(request, ENOENT);
    }
}

static void read_directory(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    const struct mount *const mount = mount_of(request);
    const char *const names[] = {".", "..", mount->config.options->name};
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
        .f_blocks = bc_pool_page_count(mount_of(request)->config.pool),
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
