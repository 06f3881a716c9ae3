/* A mounted volume: the FUSE session, from mounting to unmounting. */
#ifndef FUSE_MOUNT_H
#define FUSE_MOUNT_H

#include "daemon/tuning.h"
#include "sched/scheduler.h"
#include "trace/recorder.h"
#include "volume/volume.h"

struct mountpoint {
    char path[PATH_MAX]; /* canonical */
    bool is_file;
};

/* Checks that something can be mounted there. */
int mountpoint_resolve(const char *path, struct mountpoint *mountpoint, struct failure *failure);

/* All that it points to must outlive the mount. */
struct mount_config {
    const struct options *options; /* as at the start; tuning has the present ones */
    struct tuning *tuning;
    const struct mountpoint *mountpoint;
    const char *image; /* its absolute path, or its URI without secrets */
    struct bc_pool *pool;
    struct volume *volume;
    const struct logger *logger;
};

struct mount;

/* Mounts. Requests wait in the kernel until mount_start. One mount to a process. */
int mount_create(const struct mount_config *config, struct mount **created,
                 struct failure *failure);

/* recorder may be NULL, and otherwise outlives the serving. */
int mount_start(struct mount *mount, struct recorder *recorder, struct failure *failure);

enum mount_end {
    MOUNT_ENDED,  /* by an unmount, a signal or blkcachectl */
    MOUNT_FORCED, /* and what cannot be written has been given up */
    MOUNT_BROKEN  /* the kernel's requests could not be read */
};

/* Returns true once the mount should end, or false once signals is readable. */
bool mount_await_end(struct mount *mount, int signals);

/* Announces the end. Requests are still served. */
enum mount_end mount_begin_stop(struct mount *mount);

dev_t mount_device(const struct mount *mount);
bool mount_has_writers(struct mount *mount);

/* Stops serving. lost_above tells a forced unmount that a filesystem in the file lost changes. */
enum mount_end mount_stop(struct mount *mount, bool lost_above);

/* True if, in mount_stop, changes made through a mapping could not be taken in. */
bool mount_lost_mapped_changes(const struct mount *mount);

/* Unmounts, unless that has happened. Accepts NULL. */
void mount_destroy(struct mount *mount);

#endif
