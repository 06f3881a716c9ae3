#include "config.h"

#include "image/lock.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "image/lock_holder.h"

/*
 * Open file description locks on single bytes, whose numbers are a protocol: other releases of
 * blkcache use them too. QEMU puts a shared lock on byte 100 + N for each permission N that it
 * uses, and on byte 200 + N for each that it denies to others.
 */
enum {
    USES = 100,
    DENIES = 200,
    PERMISSION_READ = 0,
    PERMISSION_WRITE = 1,
    PERMISSION_RESIZE = 3,

    BYTE_HOLDER = 300, /* a blkcache holds the image */
    BYTE_STAYING = 301 /* and has not begun to close it */
};

/*
 * An image without a file has the same bytes further on in this one, which every user may open for
 * writing. Unlike a folder of lock files, it needs no setting up and leaves nothing behind.
 */
#define KEY_FILE "/dev/zero"
#define KEY_BITS 53
#define BYTES_PER_KEY 512

/* Where an image's lock bytes are. */
struct place {
    int descriptor;
    off_t base;
};

/* umount returns before the daemon has heard of it; this is the time that the news may take. */
#define GRACE (1 * SECOND)
#define POLL_INTERVAL (5 * MILLISECOND)

static int set_lock(struct place place, short type, off_t start, off_t length)
{
    const struct flock lock = {.l_type = type, .l_start = place.base + start, .l_len = length};

    if (fcntl(place.descriptor, F_OFD_SETLK, &lock) == 0) {
        return 0;
    }
    return errno == EAGAIN || errno == EACCES ? -EBUSY : -errno;
}

static bool held_by_another(struct place place, off_t byte)
{
    struct flock lock = {.l_type = F_WRLCK, .l_start = place.base + byte, .l_len = 1};

    return fcntl(place.descriptor, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

bool image_lock_is_held(int descriptor)
{
    return held_by_another((struct place){descriptor, 0}, USES + PERMISSION_READ);
}

static int try_as_reader(struct place place)
{
    static const off_t bytes[] = {BYTE_STAYING, BYTE_HOLDER, USES + PERMISSION_READ,
                                  DENIES + PERMISSION_WRITE, DENIES + PERMISSION_RESIZE};
    int error = 0;

    for (size_t i = 0; i < sizeof bytes / sizeof *bytes && error == 0; i++) {
        error = set_lock(place, F_RDLCK, bytes[i], 1);
    }
    if (error == 0 && (held_by_another(place, USES + PERMISSION_WRITE) ||
                       held_by_another(place, USES + PERMISSION_RESIZE) ||
                       held_by_another(place, DENIES + PERMISSION_READ))) {
        error = -EBUSY;
    }
    if (error != 0) {
        set_lock(place, F_UNLCK, 0, 0);
    }
    return error;
}

static int try_as_writer(struct place place)
{
    return set_lock(place, F_WRLCK, USES, BYTE_STAYING + 1 - USES);
}

static int try_as_reader_beside_qemu(struct place place)
{
    return set_lock(place, F_RDLCK, BYTE_HOLDER, 2);
}

static int try_as_writer_beside_qemu(struct place place)
{
    return set_lock(place, F_WRLCK, BYTE_HOLDER, 2);
}

static int refuse(struct place place, const char *path, bool ours, struct failure *failure)
{
    const pid_t holder =
        lock_holder_find(place.descriptor, place.base + USES, place.base + BYTE_STAYING);
    char process[32] = "";

    if (holder > 0) {
        snprintf(process, sizeof process, " (process %d)", (int)holder);
    }
    if (!ours) {
        return FAIL(failure, -EBUSY,
                    "%s: is in use and locked by another program%s, such as QEMU; stop that one "
                    "first",
                    path, process);
    }
    return FAIL(failure, -EBUSY,
                "%s: is in use and locked by another blkcache%s; unmount that one first. If "
                "findmnt does not show it, another mount namespace or an open file keeps it, and "
                "SIGTERM ends it",
                path, process);
}

static int acquire(struct place place, const char *path, int (*attempt)(struct place place),
                   const struct logger *logger, struct failure *failure)
{
    uint64_t deadline = monotonic_now() + GRACE;
    bool told = false;

    for (;; monotonic_sleep(POLL_INTERVAL)) {
        const int error = attempt(place);

        if (error != -EBUSY) {
            if (error != 0) {
                log_message(logger, BC_LOG_WARN,
                            "%s: cannot be locked (%s); nothing keeps a second writer out", path,
                            strerror(-error));
            }
            return 0;
        }
        const bool ours = held_by_another(place, BYTE_HOLDER);
        if (ours && !held_by_another(place, BYTE_STAYING)) {
            if (!told) {
                log_message(logger, BC_LOG_INFO, "%s: waiting for its last mount to finish", path);
            }
            told = true;
            deadline = monotonic_now() + GRACE;
        } else if (monotonic_now() > deadline) {
            return refuse(place, path, ours, failure);
        }
    }
}

int image_lock(int descriptor, const char *path, bool read_only, const struct logger *logger,
               struct failure *failure)
{
    return acquire((struct place){descriptor, 0}, path, read_only ? try_as_reader : try_as_writer,
                   logger, failure);
}

int image_lock_beside_qemu(int descriptor, const char *path, bool read_only,
                           const struct logger *logger, struct failure *failure)
{
    return acquire((struct place){descriptor, 0}, path,
                   read_only ? try_as_reader_beside_qemu : try_as_writer_beside_qemu, logger,
                   failure);
}

static struct place place_of_key(int descriptor, uint64_t key)
{
    return (struct place){descriptor, (off_t)((key >> (64 - KEY_BITS)) * BYTES_PER_KEY)};
}

int image_lock_key(uint64_t key, const char *name, bool read_only, const struct logger *logger,
                   int *descriptor, struct failure *failure)
{
    *descriptor = open(KEY_FILE, O_RDWR | O_CLOEXEC);
    return *descriptor >= 0 ? acquire(place_of_key(*descriptor, key), name,
                                      read_only ? try_as_reader : try_as_writer, logger, failure)
                            : failure_from_errno(failure, name, "open " KEY_FILE " to lock it");
}

void image_lock_release(int descriptor)
{
    set_lock((struct place){descriptor, 0}, F_UNLCK, 0, 0);
}

void image_lock_announce_release(int descriptor)
{
    set_lock((struct place){descriptor, 0}, F_UNLCK, BYTE_STAYING, 1);
}

void image_lock_announce_key_release(int descriptor, uint64_t key)
{
    set_lock(place_of_key(descriptor, key), F_UNLCK, BYTE_STAYING, 1);
}

int image_lock_device(const char *path, bool read_only, int *claim, struct failure *failure)
{
    const uint64_t deadline = monotonic_now() + GRACE;
    int descriptor = -1;
    int protected = 0;

    /* Another reader, or udev, may hold the claim for a moment. */
    while ((descriptor = open(path, (read_only ? O_RDONLY : O_RDWR) | O_EXCL | O_CLOEXEC)) < 0) {
        if (errno != EBUSY) {
            return failure_from_errno(failure, path, "claim the device");
        }
        if (monotonic_now() > deadline) {
            return FAIL(failure, -EBUSY, "%s: the device is in use; unmount or release it first",
                        path);
        }
        monotonic_sleep(POLL_INTERVAL);
    }
    if (read_only) {
        close(descriptor);
        return 0;
    }
    *claim = descriptor;
    /* Such a device opens for writing, and refuses only the writes. */
    if (ioctl(descriptor, BLKROGET, &protected) == 0 && protected != 0) {
        return FAIL(failure, -EROFS, "%s: the device is read-only; mount it with ro", path);
    }
    return 0;
}
