/* A mounted volume: the FUSE session, from mounting to unmounting. */
#ifndef FUSE_MOUNT_H
#define FUSE_MOUNT_H

#include "control/commands.h"

struct mountpoint {
    char path[PATH_MAX]; /* canonical */
    bool is_file;
};

/* Checks that something can be mounted there. */
int mountpoint_resolve(const char *path, struct mountpoint *mountpoint, struct failure *failure);

enum zero_gaps {
    ZERO_GAPS_NO,
    ZERO_GAPS_YES,
    ZERO_GAPS_ALL
};

/* All that it points to must outlive the mount. Most fields are the options of these names. */
struct mount_config {
    const struct mountpoint *mountpoint;
    const char *source;  /* for the mount table */
    const char *generic; /* mount options for libfuse, or NULL */
    const char *name;
    uid_t uid;
    gid_t gid;
    mode_t mode;
    bool read_only;
    bool no_atime;
    bool kernel_cache;
    bool flush_on_close;
    enum zero_gaps zero_gaps;
    uint32_t io_depth;
    uint64_t timeout;
    const _Atomic uint64_t *spin;
    struct control *control;
    const struct logger *logger;
};

struct mount;

/* Mounts. Requests wait in the kernel until mount_start. One mount to a process. */
int mount_create(const struct mount_config *config, struct mount **created,
                 struct failure *failure);

int mount_start(struct mount *mount, struct failure *failure);

enum mount_end {
    MOUNT_ENDED,  /* by an unmount, a signal or blkcachectl */
    MOUNT_FORCED, /* and what cannot be written has been given up */
    MOUNT_BROKEN  /* the kernel's requests could not be read */
};

/* Returns true once the mount should end, or false once signals is readable. */
bool mount_await_end(struct mount *mount, int signals);

/* Why it should end. Requests are served until mount_stop. */
enum mount_end mount_end_cause(const struct mount *mount);

dev_t mount_device(const struct mount *mount);
bool mount_has_writers(struct mount *mount);

/* Stops serving. lost_above tells a forced unmount that a filesystem in the file lost changes. */
enum mount_end mount_stop(struct mount *mount, bool lost_above, struct deadline *deadline);

/* True if, in mount_stop, changes made through a mapping could not be taken in. */
bool mount_lost_mapped_changes(const struct mount *mount);

/* Unmounts, unless that has happened. Accepts NULL. */
void mount_destroy(struct mount *mount);

#endif
