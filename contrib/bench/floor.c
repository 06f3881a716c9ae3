/*
 * The benchmark's floor: one FUSE file, "disk", answered from a plain array by libfuse's threaded
 * loop. It has no lookup, no locks and no image to write to, so its rate is what a FUSE round trip
 * costs when libfuse is used in the usual way and used well.
 *
 *   bench-floor IMAGE MOUNTPOINT
 *
 * The array starts as a copy of IMAGE. The program stays in the foreground until it is unmounted.
 */
#include "config.h"

#define FUSE_USE_VERSION 312

#include <err.h>
#include <errno.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILE_NAME "disk"
#define FILE_INODE 2
#define MAX_REQUEST_BYTES (1024 * 1024)
#define MAX_BACKGROUND 1024
#define ATTRIBUTE_SECONDS 86400.0

struct array {
    uint8_t *bytes;
    size_t size;
};

static struct stat attributes_of(fuse_req_t request, fuse_ino_t inode)
{
    const struct array *array = fuse_req_userdata(request);
    const bool is_file = inode == FILE_INODE;

    return (struct stat){
        .st_ino = inode,
        .st_mode = is_file ? S_IFREG | 0600 : S_IFDIR | 0700,
        .st_nlink = is_file ? 1 : 2,
        .st_uid = getuid(),
        .st_gid = getgid(),
        .st_size = is_file ? (off_t)array->size : 0,
    };
}

/* How much of a request lies inside the array. */
static size_t length_inside(const struct array *array, off_t offset, size_t length)
{
    const size_t room = (size_t)offset < array->size ? array->size - (size_t)offset : 0;

    return length < room ? length : room;
}

static void floor_init(void *context, struct fuse_conn_info *connection)
{
    (void)context;
    connection->max_write = MAX_REQUEST_BYTES;
    connection->max_background = MAX_BACKGROUND;
    connection->congestion_threshold = MAX_BACKGROUND;
    connection->want &= ~(unsigned)FUSE_CAP_AUTO_INVAL_DATA;
}

static void floor_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    if (parent != FUSE_ROOT_ID || strcmp(name, FILE_NAME) != 0) {
        fuse_reply_err(request, ENOENT);
        return;
    }
    const struct fuse_entry_param entry = {
        .ino = FILE_INODE,
        .attr = attributes_of(request, FILE_INODE),
        .attr_timeout = ATTRIBUTE_SECONDS,
        .entry_timeout = ATTRIBUTE_SECONDS,
    };
    fuse_reply_entry(request, &entry);
}

static void floor_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)file;
    const struct stat attributes = attributes_of(request, inode);

    fuse_reply_attr(request, &attributes, ATTRIBUTE_SECONDS);
}

static void floor_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)inode;
#ifdef HAVE_FUSE_PARALLEL_WRITES
    file->direct_io = 1;
    file->parallel_direct_writes = 1;
    fuse_reply_open(request, file);
#else
    /* This libfuse has no field for FOPEN_PARALLEL_DIRECT_WRITES, and older headers no name. */
    (void)file;
    const uint32_t parallel_direct_writes = 1U << 6;
    const struct fuse_open_out reply = {.open_flags = FOPEN_DIRECT_IO | parallel_direct_writes};

    fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
#endif
}

static void floor_read(fuse_req_t request, fuse_ino_t inode, size_t length, off_t offset,
                       struct fuse_file_info *file)
{
    (void)inode;
    (void)file;
    const struct array *array = fuse_req_userdata(request);
    const size_t inside = length_inside(array, offset, length);

    fuse_reply_buf(request, inside > 0 ? (const char *)array->bytes + offset : NULL, inside);
}

static void floor_write(fuse_req_t request, fuse_ino_t inode, const char *data, size_t length,
                        off_t offset, struct fuse_file_info *file)
{
    (void)inode;
    (void)file;
    const struct array *array = fuse_req_userdata(request);
    const size_t inside = length_inside(array, offset, length);

    if (inside == 0) {
        fuse_reply_err(request, ENOSPC);
        return;
    }
    memcpy(array->bytes + offset, data, inside);
    fuse_reply_write(request, inside);
}

static struct array load_array(const char *path)
{
    FILE *image = fopen(path, "rb");
    struct stat status;

    if (image == NULL || fstat(fileno(image), &status) != 0) {
        err(EXIT_FAILURE, "%s", path);
    }
    const size_t size = (size_t)status.st_size;
    uint8_t *bytes = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (bytes == MAP_FAILED) {
        err(EXIT_FAILURE, "cannot hold %s in memory", path);
    }
    (void)madvise(bytes, size, MADV_HUGEPAGE); /* only a hint */
    if (fread(bytes, 1, size, image) != size) {
        errx(EXIT_FAILURE, "%s: cannot read all of it", path);
    }
    fclose(image);
    return (struct array){.bytes = bytes, .size = size};
}

int main(int argc, char **argv)
{
    static const struct fuse_lowlevel_ops operations = {
        .init = floor_init,
        .lookup = floor_lookup,
        .getattr = floor_getattr,
        .open = floor_open,
        .read = floor_read,
        .write = floor_write,
    };

    if (argc != 3) {
        errx(2, "usage: bench-floor IMAGE MOUNTPOINT");
    }
    struct array array = load_array(argv[1]);
    struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);
    struct fuse_session *session =
        fuse_session_new(&arguments, &operations, sizeof(operations), &array);
    struct fuse_loop_config *loop = fuse_loop_cfg_create();

    if (session == NULL || loop == NULL || fuse_set_signal_handlers(session) != 0 ||
        fuse_session_mount(session, argv[2]) != 0) {
        errx(EXIT_FAILURE, "cannot mount on %s", argv[2]);
    }
    const int result = fuse_session_loop_mt(session, loop);

    fuse_loop_cfg_destroy(loop);
    fuse_session_unmount(session);
    fuse_remove_signal_handlers(session);
    fuse_session_destroy(session);
    fuse_opt_free_args(&arguments);
    return result < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
