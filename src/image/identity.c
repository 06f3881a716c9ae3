#include "config.h"

#include "image/identity.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <linux/magic.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/util.h"

#ifndef FUSE_SUPER_MAGIC
#define FUSE_SUPER_MAGIC 0x65735546
#endif
#ifndef EXFAT_SUPER_MAGIC
#define EXFAT_SUPER_MAGIC 0x2011bab0
#endif

static struct identity of_text(const char *kind, const char *text)
{
    struct identity identity;

    snprintf(identity.text, sizeof identity.text, "%s:%016" PRIx64, kind,
             (uint64_t)XXH3_64bits(text, strlen(text)));
    return identity;
}

static struct identity of_path(const char *path)
{
    char canonical[PATH_MAX];

    return of_text("path", realpath(path, canonical) != NULL ? canonical : path);
}

/* These number their inodes afresh at each mount. */
static bool invents_inodes(const struct statfs *filesystem)
{
    return filesystem->f_type == FUSE_SUPER_MAGIC || filesystem->f_type == MSDOS_SUPER_MAGIC ||
           filesystem->f_type == EXFAT_SUPER_MAGIC;
}

/* 0 if it has none. XFS and others give their device's number, which a reboot can change. */
static uint64_t lasting_id(const struct statfs *filesystem, const struct statx *status)
{
    uint32_t halves[2];

    memcpy(halves, &filesystem->f_fsid, sizeof halves);

    const uint64_t id = (uint64_t)halves[1] << 32 | halves[0];
    return id != makedev(status->stx_dev_major, status->stx_dev_minor) ? id : 0;
}

static struct identity of_file(int descriptor, const char *path)
{
    struct identity identity;
    struct statfs filesystem;
    struct statx status;

    if (fstatfs(descriptor, &filesystem) != 0 || invents_inodes(&filesystem) ||
        statx(descriptor, "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME, &status) != 0) {
        return of_path(path);
    }
    const uint64_t id = lasting_id(&filesystem, &status);
    const bool has_birth = (status.stx_mask & STATX_BTIME) != 0;
    const struct statx_timestamp birth = has_birth ? status.stx_btime : (struct statx_timestamp){0};

    if (id == 0 && !has_birth) {
        return of_path(path);
    }
    snprintf(identity.text, sizeof identity.text,
             "file:%016" PRIx64 ":%" PRIu64 ":%" PRId64 ".%09" PRIu32, id, (uint64_t)status.stx_ino,
             (int64_t)birth.tv_sec, (uint32_t)birth.tv_nsec);
    return identity;
}

/* Reads a file of a device's folder in sysfs. False if it is missing or blank. */
static bool read_attribute(int folder, const char *name, char value[PATH_MAX])
{
    const int descriptor = openat(folder, name, O_RDONLY | O_CLOEXEC);
    const ssize_t length = descriptor >= 0 ? read(descriptor, value, PATH_MAX - 1) : -1;

    if (descriptor >= 0) {
        close(descriptor);
    }
    value[length > 0 ? length - (value[length - 1] == '\n') : 0] = '\0';
    return value[strspn(value, " ")] != '\0';
}

static void append_offset(struct identity *identity, const char *offset)
{
    const size_t used = strlen(identity->text);

    snprintf(identity->text + used, sizeof identity->text - used, "+%.20s", offset);
}

/* Its number goes to the next file that is attached, so a loop device is known by its file. */
static struct identity of_loop(int folder, const char *backing)
{
    const int file = open(backing, O_PATH | O_CLOEXEC);
    struct identity identity = file >= 0 ? of_file(file, backing) : of_text("path", backing);
    char offset[PATH_MAX];

    if (file >= 0) {
        close(file);
    }
    read_attribute(folder, "loop/offset", offset);
    append_offset(&identity, offset);
    return identity;
}

static struct identity of_disk(int folder, const char *path)
{
    static const char *const names[] = {"dm/uuid",    "md/uuid", "wwid",          "device/wwid",
                                        "device/cid", "serial",  "device/serial", "dm/name"};
    char value[PATH_MAX];

    if (read_attribute(folder, "loop/backing_file", value)) {
        return of_loop(folder, value);
    }
    for (size_t i = 0; i < LENGTH(names); i++) {
        if (read_attribute(folder, names[i], value)) {
            return of_text(names[i], value);
        }
    }
    return of_path(path);
}

static struct identity of_device(dev_t device, const char *path)
{
    char text[PATH_MAX];

    snprintf(text, sizeof text, "/sys/dev/block/%u:%u", major(device), minor(device));

    const int folder = open(text, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0) {
        return of_path(path);
    }
    /* Only a partition has a start, and its folder lies in its disk's. */
    const int disk =
        read_attribute(folder, "start", text) ? openat(folder, "..", O_PATH | O_CLOEXEC) : -1;
    struct identity identity = of_disk(disk >= 0 ? disk : folder, path);

    if (disk >= 0) {
        append_offset(&identity, text);
        close(disk);
    }
    close(folder);
    return identity;
}

struct identity identity_of(int descriptor, const char *path)
{
    struct stat status;

    return fstat(descriptor, &status) == 0 && S_ISBLK(status.st_mode)
               ? of_device(status.st_rdev, path)
               : of_file(descriptor, path);
}

struct stamp stamp_of(const struct stat *status)
{
    struct stamp stamp = {""};

    if (S_ISREG(status->st_mode)) {
        snprintf(stamp.text, sizeof stamp.text, "%" PRId64 ".%09ld",
                 (int64_t)status->st_ctim.tv_sec, status->st_ctim.tv_nsec);
    }
    return stamp;
}
