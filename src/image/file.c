#include "config.h"

#include "image/file.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/replace.h"
#include "base/util.h"
#include "image/lock.h"

/* The kernel's own "not supported", which some filesystems leak. */
#define KERNEL_ENOTSUPP 524

const char *const image_io_names[] = {"auto", "direct", "buffered", NULL};

/* base.descriptor is a second one, with O_DIRECT, or else the same as plain. */
struct file_image {
    struct image base;
    int plain; /* holds the lock, and takes the transfers that direct I/O cannot */
    int claim; /* keeps others from mounting a block device, or -1 */
    char *path;
    const char *role;
    struct stat status; /* as it was opened */
    bool created;
    bool grown;

    /* The kernel reports a lost write to one sync only, which must not be that of a growth. */
    pthread_mutex_t sync_lock; /* held during either, and guards the error */
    int unreported_error;
};

static struct file_image *file_of(struct image *image)
{
    return CONTAINER_OF(image, struct file_image, base);
}

static ssize_t transfer(struct image *image, enum io_kind kind, const struct iovec *vector,
                        uint32_t count, uint64_t offset)
{
    const bool aligned = (offset | vector[count - 1].iov_len) % PAGE_BYTES == 0;
    const int descriptor = aligned ? image->descriptor : file_of(image)->plain;
    const ssize_t result = kind == IO_READ ? preadv(descriptor, vector, (int)count, (off_t)offset)
                                           : pwritev(descriptor, vector, (int)count, (off_t)offset);

    return result >= 0 ? result : -errno;
}

static int zero(struct image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    const struct file_image *const file = file_of(image);
    /* On a claimed device, only the claim may drop dirty pages from the kernel's cache. */
    const int descriptor = file->claim >= 0 ? file->claim : file->plain;
    const bool punch = kind == IO_DISCARD || image->hole_bytes > 0;
    const int modes[] = {punch ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE,
                         punch ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE};

    for (size_t i = 0; i < LENGTH(modes); i++) {
        if (TEMP_FAILURE_RETRY(fallocate(descriptor, modes[i] | FALLOC_FL_KEEP_SIZE, (off_t)offset,
                                         (off_t)length)) == 0) {
            return 0;
        }
        if (errno != EOPNOTSUPP && errno != KERNEL_ENOTSUPP && errno != ENOSYS && errno != EINVAL) {
            return -errno;
        }
    }
    return -EOPNOTSUPP;
}

static int sync_data(struct image *image)
{
    struct file_image *const file = file_of(image);

    pthread_mutex_lock(&file->sync_lock);
    const int error = fdatasync(file->plain) == 0 ? file->unreported_error : -errno;
    file->unreported_error = 0;
    pthread_mutex_unlock(&file->sync_lock);
    return error;
}

static int sync_size(struct file_image *file)
{
    pthread_mutex_lock(&file->sync_lock);
    const int error = fsync(file->plain) == 0 ? 0 : -errno;
    file->unreported_error = error != 0 ? error : file->unreported_error;
    pthread_mutex_unlock(&file->sync_lock);
    return error;
}

static int seek(struct image *image, enum io_kind kind, uint64_t *offset)
{
    const off_t found =
        lseek(file_of(image)->plain, (off_t)*offset, kind == IO_SEEK_DATA ? SEEK_DATA : SEEK_HOLE);

    *offset = (uint64_t)found;
    return found >= 0 ? 0 : -errno;
}

static int grow(struct image *image, uint64_t bytes)
{
    const struct file_image *const file = file_of(image);

    if (!S_ISREG(file->status.st_mode)) {
        return -ENOSPC;
    }
    return ftruncate(file->plain, (off_t)bytes) == 0 ? 0 : -errno;
}

static int prepare_growth(struct image *image, uint64_t least, uint64_t *bytes,
                          struct failure *failure)
{
    struct file_image *const file = file_of(image);
    const off_t end = lseek(file->plain, 0, SEEK_END);
    int error = 0;

    if (end < 0) {
        return failure_from_errno(failure, file->path, "find the image's size");
    }
    *bytes = (uint64_t)end;
    /* Extending a file that has been cut short would pass zeros off as its lost end. */
    if (!S_ISREG(file->status.st_mode) || image->read_only || *bytes < image->bytes) {
        return 0;
    }
    if (*bytes < least) {
        error = least <= INT64_MAX ? grow(image, least) : -EFBIG;
        *bytes = least;
    }
    if (error == 0 && *bytes > image->bytes) {
        error = sync_size(file);
    }
    return error == 0 ? 0
                      : FAIL(failure, error, "cannot extend the image to %" PRIu64 " bytes: %s",
                             *bytes, strerror(-error));
}

static struct identity identify(struct image *image)
{
    return identity_of(file_of(image)->plain, file_of(image)->path);
}

static struct stamp stamp(struct image *image)
{
    struct stat status = {0};

    fstat(file_of(image)->plain, &status);
    return stamp_of(&status);
}

static void announce_close(struct image *image)
{
    image_lock_announce_release(file_of(image)->plain);
}

static void close_file(struct image *image, bool undo)
{
    struct file_image *const file = file_of(image);

    if (undo && file->created) {
        unlink(file->path);
    } else if (undo && file->grown && ftruncate(file->plain, file->status.st_size) == 0) {
        futimens(file->plain, (struct timespec[]){file->status.st_atim, file->status.st_mtim});
    }
    if (image->direct) {
        close(image->descriptor);
    }
    if (file->claim >= 0) {
        close(file->claim);
    }
    /* Last, because it gives up the lock. */
    if (file->plain >= 0) {
        close(file->plain);
    }
    pthread_mutex_destroy(&file->sync_lock);
    free(file->path);
    free(file);
}

static const struct image_ops file_ops = {
    .transfer = transfer,
    .zero = zero,
    .sync = sync_data,
    .seek = seek,
    .identify = identify,
    .stamp = stamp,
    .grow = grow,
    .prepare_growth = prepare_growth,
    .announce_close = announce_close,
    .close = close_file,
};

int file_image_lock_descriptor(struct image *image)
{
    return file_of(image)->plain;
}

bool file_image_status(struct image *image, struct file_image_status *status)
{
    struct statx found;

    if (image->ops != &file_ops || !S_ISREG(file_of(image)->status.st_mode) ||
        statx(file_of(image)->plain, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
              STATX_BLOCKS | STATX_MTIME, &found) != 0) {
        return false;
    }
    status->allocated_bytes = found.stx_blocks * 512;
    status->modified_at = found.stx_mtime.tv_sec < 0
                              ? 0
                              : (uint64_t)found.stx_mtime.tv_sec * SECOND + found.stx_mtime.tv_nsec;
    return true;
}

static int access_flags(const struct file_image *file)
{
    return (file->base.read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC | O_NOCTTY;
}

static int fail_to(const struct file_image *file, const char *verb, const char *manner,
                   struct failure *failure)
{
    const int error = errno;

    return FAIL(failure, -error, "%s: cannot %s the %s%s: %s", file->path, verb, file->role, manner,
                strerror(error));
}

static int check_type(const struct file_image *file, struct failure *failure)
{
    const mode_t mode = file->status.st_mode;

    if (S_ISREG(mode) || S_ISBLK(mode)) {
        return 0;
    }
    return FAIL(failure, S_ISDIR(mode) ? -EISDIR : -EINVAL,
                "%s: is %s; the %s must be a regular file or a block device", file->path,
                S_ISDIR(mode) ? "a directory" : "a special file", file->role);
}

static int open_plain(struct file_image *file, const struct file_image_config *config,
                      struct failure *failure)
{
    /* Before opening, which for a FIFO would wait and for some devices has effects. */
    if (!config->exclusive && stat(file->path, &file->status) == 0) {
        const int error = check_type(file, failure);

        if (error != 0) {
            return error;
        }
    } else if (config->create) {
        file->plain = open(file->path, access_flags(file) | O_CREAT | O_EXCL, 0600);
        file->created = file->plain >= 0;
        if (!file->created && (errno != EEXIST || config->exclusive)) {
            return fail_to(file, "create", "", failure);
        }
    }
    if (file->created) {
        fchmod(file->plain, 0600); /* whatever the umask */
    } else if ((file->plain = open(file->path, access_flags(file))) < 0) {
        return fail_to(file, "open",
                       config->read_only || errno == ENOENT ? "" : " for reading and writing",
                       failure);
    }
    return 0;
}

/* The wait for the lock can be long enough for another file to take the name. */
static int check_identity(struct file_image *file, struct failure *failure)
{
    struct stat named;

    if (fstat(file->plain, &file->status) != 0 || stat(file->path, &named) != 0) {
        return fail_to(file, "examine", "", failure);
    }
    return named.st_dev == file->status.st_dev && named.st_ino == file->status.st_ino
               ? 0
               : FAIL(failure, -ESTALE, "%s: was replaced while it was being opened; try again",
                      file->path);
}

static int settle_size(struct file_image *file, uint64_t least_bytes, struct failure *failure)
{
    const off_t end = lseek(file->plain, 0, SEEK_END);

    if (end < 0) {
        return failure_from_errno(failure, file->path, "find the image's size");
    }
    file->base.first_stamp = stamp_of(&file->status);
    file->base.bytes = max_u64((uint64_t)end, least_bytes);
    if (S_ISREG(file->status.st_mode)) {
        file->base.hole_bytes =
            file->base.bytes - min_u64((uint64_t)file->status.st_blocks * 512, file->base.bytes);
    }
    if ((uint64_t)end < least_bytes) {
        if (!S_ISREG(file->status.st_mode) || file->base.read_only) {
            return FAIL(failure, -EINVAL, "%s: is smaller than the size asked for, and %s",
                        file->path,
                        file->base.read_only ? "is to be read-only" : "a block device cannot grow");
        }
        if (ftruncate(file->plain, (off_t)least_bytes) != 0) {
            return failure_from_errno(failure, file->path, "grow the image");
        }
        file->grown = true;
    }
    if ((file->grown && fsync(file->plain) != 0) ||
        (file->created && !replace_sync_name(file->path))) {
        return fail_to(file, "sync", "", failure);
    }
    return 0;
}

/* The filesystem's word comes first, because reading a hole checks no alignment. */
static bool takes_single_pages(int descriptor)
{
    _Alignas(BC_PAGE_SIZE) uint8_t page[BC_PAGE_SIZE];
#ifdef STATX_DIOALIGN
    struct statx status;

    if (statx(descriptor, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
        (status.stx_mask & STATX_DIOALIGN) != 0 &&
        max_u64(status.stx_dio_offset_align, status.stx_dio_mem_align) > PAGE_BYTES) {
        return false;
    }
#endif
    const off_t data = lseek(descriptor, 0, SEEK_DATA);

    return pread(descriptor, page, sizeof page, data > 0 ? data - data % BC_PAGE_SIZE : 0) >= 0 ||
           errno != EINVAL;
}

/* A descriptor that accepts direct I/O of single pages, or a negative errno. */
static int open_direct(const struct file_image *file)
{
    const int descriptor = open(file->path, access_flags(file) | O_DIRECT);
    struct stat status;
    int error = 0;

    if (descriptor < 0) {
        return -errno;
    }
    if (fstat(descriptor, &status) != 0 || status.st_dev != file->status.st_dev ||
        status.st_ino != file->status.st_ino) {
        error = -ESTALE;
    } else if (!takes_single_pages(descriptor)) {
        error = -EINVAL;
    }
    if (error != 0) {
        close(descriptor);
    }
    return error != 0 ? error : descriptor;
}

static int choose_io(struct file_image *file, enum image_io io, const struct logger *logger,
                     struct failure *failure)
{
    const int direct = io != IMAGE_IO_BUFFERED ? open_direct(file) : -EINVAL;

    if (direct < 0 && io == IMAGE_IO_DIRECT) {
        return FAIL(failure, direct, "%s: does not allow direct I/O (%s); use image_io=buffered",
                    file->path, strerror(-direct));
    }
    if (direct < 0 && io == IMAGE_IO_AUTO) {
        log_message(logger, BC_LOG_WARN,
                    "%s: does not allow direct I/O (%s); falling back to buffered I/O, where a "
                    "write error may show only at the next sync",
                    file->path, strerror(-direct));
    }
    file->base.direct = direct >= 0;
    file->base.descriptor = direct >= 0 ? direct : file->plain;
    if (file->base.direct) {
        /* Keeps the kernel from caching the neighbours of a partial last page. */
        posix_fadvise(file->plain, 0, 0, POSIX_FADV_RANDOM);
    }
    return 0;
}

int file_image_open(const char *path, const struct file_image_config *config,
                    const struct logger *logger, struct image **image, struct failure *failure)
{
    struct file_image *const file = calloc(1, sizeof *file);

    if (file == NULL || (file->path = strdup(path)) == NULL) {
        free(file);
        return FAIL(failure, -ENOMEM, "%s: out of memory", path);
    }
    image_init(&file->base, &file_ops, 0);
    pthread_mutex_init(&file->sync_lock, NULL);
    file->base.read_only = config->read_only;
    file->role = config->role != NULL ? config->role : "image";
    file->plain = file->claim = -1;

    int error = open_plain(file, config, failure);
    if (error == 0) {
        error = (config->admits_qemu ? image_lock_beside_qemu : image_lock)(
            file->plain, path, config->read_only, logger, failure);
        /* Whoever won the race for a new file's lock is using it now. */
        file->created &= error != -EBUSY;
    }
    if (error == 0) {
        error = check_identity(file, failure);
        file->created &= error == 0;
    }
    if (error == 0 && S_ISBLK(file->status.st_mode)) {
        error = image_lock_device(path, config->read_only, &file->claim, failure);
    }
    if (error == 0) {
        error = settle_size(file, config->least_bytes, failure);
    }
    if (error == 0) {
        error = choose_io(file, config->io, logger, failure);
    }
    if (error != 0) {
        image_abandon(&file->base);
        return error;
    }
    *image = &file->base;
    return 0;
}
