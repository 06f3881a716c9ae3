#include "config.h"

#include "daemon/utab.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/subprocess.h"

#define TYPE "fuse." PACKAGE_NAME

static bool is_needed(const struct mountpoint *mountpoint)
{
    return getuid() == 0 && !mountpoint->is_file && access("/sbin/umount." TYPE, X_OK) == 0;
}

void utab_add(const struct mountpoint *mountpoint, const struct logger *logger)
{
    /*
     * Only a line with an option is kept. Its source is not the mount's, or mount(8) would take it
     * for its own line, and leave out such options of fstab as _netdev.
     */
    const char *const command[] = {
        "/bin/mount",        "--fake",         "--internal-only",
        "--no-canonicalize", "--types=" TYPE,  "--options=x-" PACKAGE_NAME,
        PACKAGE_NAME,        mountpoint->path, NULL};

    if (is_needed(mountpoint) && subprocess_run(command, SUBPROCESS_QUIET) != 0) {
        log_message(logger, BC_LOG_WARN,
                    "%s: cannot be entered in /run/mount/utab, so umount may not wait for the "
                    "data; use blkcachectl unmount",
                    mountpoint->path);
    }
}

/* If so, the line at that path may be another mount's. */
static bool may_be_mounted_on(const char *path)
{
    struct statx status;

    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0, &status) != 0 ||
           (status.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0;
}

void utab_remove(const struct mountpoint *mountpoint)
{
    const char *const command[] = {"/bin/umount",       "--fake",         "--internal-only",
                                   "--no-canonicalize", mountpoint->path, NULL};

    if (is_needed(mountpoint) && !may_be_mounted_on(mountpoint->path)) {
        subprocess_run(command, SUBPROCESS_QUIET);
    }
}
