#include "config.h"

#include "attach/device.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/region.h"
#include "base/replace.h"
#include "base/text.h"
#include "image/file.h"
#include "image/mark.h"

#define CHUNK_BYTES MIB
#define BLOCK_BYTES 512 /* the unit of st_blocks */

static bool is_in_memory(const char *path)
{
    struct statfs filesystem;

    return statfs(path, &filesystem) == 0 &&
           (filesystem.f_type == TMPFS_MAGIC || (uint32_t)filesystem.f_type == RAMFS_MAGIC);
}

static int open_as_image(struct device *device, bool create, const struct logger *logger,
                         struct failure *failure)
{
    const struct file_image_config config = {
        .io = device->in_memory ? IMAGE_IO_BUFFERED : IMAGE_IO_AUTO,
        .create = create,
        .exclusive = create,
        .role = "cache file",
    };

    return file_image_open(device->path, &config, logger, &device->image, failure);
}

int device_open(struct device *device, const char *name, const struct logger *logger,
                struct failure *failure)
{
    struct place_of_file place;
    struct stat status;
    const bool missing = stat(name, &status) != 0;

    *device = (struct device){.name = name};
    if (missing && errno != ENOENT) {
        return failure_from_errno(failure, name, "open the cache file");
    }
    replace_find_place(name, &place);
    memcpy(device->path, place.file, sizeof device->path);
    /* A device's node is on a filesystem in memory too, which says nothing of the device. */
    device->in_memory =
        missing ? is_in_memory(place.folder) : S_ISREG(status.st_mode) && is_in_memory(place.file);
    return missing ? 0 : open_as_image(device, false, logger, failure);
}

int device_create(struct device *device, const struct logger *logger, struct failure *failure)
{
    return open_as_image(device, true, logger, failure);
}

static bool is_regular(const struct device *device, struct stat *status)
{
    return fstat(device->image->descriptor, status) == 0 && S_ISREG(status->st_mode);
}

/* Reads the chunk that starts with this offset's page. -EEXIST unless it is all zeros. */
static int check_chunk(struct image *image, uint64_t offset, uint8_t *buffer)
{
    const page_id first = offset / PAGE_BYTES;
    const size_t length =
        (size_t)min_u64(CHUNK_BYTES, (image_page_count(image) - first) * PAGE_BYTES);
    const int error = image_transfer(image, IO_READ, first, &(struct iovec){buffer, length}, 1);

    if (error != 0) {
        return error;
    }
    return buffer[0] == 0 && memcmp(buffer, buffer + 1, length - 1) == 0 ? 0 : -EEXIST;
}

static int check_range(struct image *image, uint64_t offset, uint64_t end, uint8_t *buffer,
                       struct wait_report *report)
{
    int error = 0;

    while (error == 0 && offset < end && (error = image_seek(image, IO_SEEK_DATA, &offset)) == 0 &&
           offset < end) {
        wait_report_show(report, "checking for zeros", offset, image->bytes);
        error = check_chunk(image, offset, buffer);
        offset += CHUNK_BYTES - offset % PAGE_BYTES;
    }
    return error == -ENXIO ? 0 : error;
}

/* An image can be all zeros while everything that was written to it is in its own cache file. */
static bool lacks_changes(struct device *device)
{
    struct mark_place place;
    struct failure ignored;
    struct mark mark;

    mark_open(&place, device->image, device->path, &mark, &ignored);
    mark_close(&place);
    return mark.changes;
}

int device_check_blank(struct device *device, struct wait_report *report, struct failure *failure)
{
    struct image *const image = device->image;
    struct stat status;
    const bool regular = is_regular(device, &status);
    const uint64_t start = regular ? image->bytes : min_u64(image->bytes, MIB);

    if (lacks_changes(device)) {
        return FAIL(failure, -EEXIST, "%s: is not a cache file, but an image that has one",
                    device->name);
    }
    uint8_t *const buffer = region_create(CHUNK_BYTES, 1);
    int error = buffer != NULL ? check_range(image, 0, start, buffer, report) : -ENOMEM;

    if (error == 0) {
        error = check_range(image, image->bytes - min_u64(image->bytes - start, MIB), image->bytes,
                            buffer, report);
    }
    region_destroy(buffer, CHUNK_BYTES, 1);
    wait_report_end(report);
    if (error == -EEXIST) {
        return FAIL(failure, error, "%s: is not a cache file, and holds other data; %s",
                    device->name,
                    regular ? "name a new file" : "zero its first and last MiB to give that up");
    }
    return error == 0 ? 0
                      : FAIL(failure, error, "%s: cannot read the cache file: %s", device->name,
                             strerror(-error));
}

/* For a filesystem that cannot reserve space in any other way. */
static int append_zeros(struct image *image, uint64_t bytes, struct wait_report *report)
{
    const page_id first = image_page_count(image);
    const page_id end = pages_covering(bytes);
    uint8_t *const zeros = region_create(CHUNK_BYTES, 1);
    int error = zeros != NULL ? image_grow(image, bytes) : -ENOMEM;

    for (page_id page = first; page < end && error == 0; page += CHUNK_BYTES / PAGE_BYTES) {
        const size_t length = (size_t)min_u64(CHUNK_BYTES, (end - page) * PAGE_BYTES);

        wait_report_show(report, "creating", (page - first) * PAGE_BYTES,
                         (end - first) * PAGE_BYTES);
        error = image_transfer(image, IO_WRITE, page, &(struct iovec){zeros, length}, 1);
    }
    region_destroy(zeros, CHUNK_BYTES, 1);
    wait_report_end(report);
    return error;
}

/* Trying it would fill the filesystem for a moment, for all of its users. */
static bool cannot_fit(int descriptor, uint64_t bytes)
{
    struct statfs filesystem;

    return fstatfs(descriptor, &filesystem) == 0 && filesystem.f_blocks > 0 &&
           bytes > (uint64_t)filesystem.f_bfree * (uint64_t)filesystem.f_frsize;
}

static int allocate(struct image *image, uint64_t bytes, uint64_t allocated,
                    struct wait_report *report)
{
    if (cannot_fit(image->descriptor, bytes - min_u64(allocated, bytes))) {
        return -ENOSPC;
    }
    const int error = TEMP_FAILURE_RETRY(fallocate(image->descriptor, 0, 0, (off_t)bytes)) == 0
                          ? image_grow(image, bytes)
                      : errno == EOPNOTSUPP ? append_zeros(image, bytes, report)
                                            : -errno;

    return error != 0 || fsync(image->descriptor) == 0 ? error : -errno;
}

int device_reserve(struct device *device, uint64_t bytes, struct wait_report *report,
                   struct failure *failure)
{
    const uint64_t old_bytes = device->image->bytes;
    struct stat status;

    if (!is_regular(device, &status)) {
        return bytes <= old_bytes
                   ? 0
                   : FAIL(failure, -ENOSPC, "%s: the device has %s, less than cache_file_size",
                          device->name, text_of_size(old_bytes).text);
    }
    const uint64_t allocated = (uint64_t)status.st_blocks * BLOCK_BYTES;
    const int error = bytes > min_u64(old_bytes, allocated)
                          ? allocate(device->image, bytes, allocated, report)
                          : 0;

    if (error == 0) {
        return 0;
    }
    device_trim(device, old_bytes);
    return FAIL(failure, error, "%s: cannot reserve %s for the cache file: %s", device->name,
                text_of_size(bytes).text, strerror(-error));
}

void device_trim(struct device *device, uint64_t bytes)
{
    struct stat status;

    if (is_regular(device, &status) && (uint64_t)status.st_size > bytes &&
        ftruncate(device->image->descriptor, (off_t)bytes) == 0) {
        device->image->bytes = bytes;
    }
}

bool device_is_deleted(const struct device *device)
{
    struct stat status;

    return is_regular(device, &status) && status.st_nlink == 0;
}

void device_close(struct device *device, bool undo)
{
    (undo ? image_abandon : image_close)(device->image);
    device->image = NULL;
}
