/* What the daemon is made of. service.c builds it, and shutdown.c gets the data out of it. */
#ifndef DAEMON_STATE_H
#define DAEMON_STATE_H

#include "daemon/outputs.h"
#include "daemon/tuning.h"
#include "fuse/mount.h"
#include "volume/warmer.h"

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): there is only one */
struct service {
    const struct options *options; /* as at the start; tuning has the present ones */
    struct mountpoint mountpoint;
    char image_path[PATH_MAX]; /* or its URI, without secrets */
    struct outputs outputs;
    int signals;

    /* The layers, from the bottom. */
    struct image *image;
    const char *engine;
    struct attachment *attachment;
    struct bc_pool *pool;
    struct volume *volume;
    struct warmer *warmer; /* or NULL */
    struct tuning tuning;
    struct control control;
    struct mount *mount;

    _Atomic bool stopping;
    struct deadline deadline; /* all of the shutdown's waits for a server count against it */
    bool lost_above;          /* a filesystem in the file could not be synced */
    bool cut_a_writer;        /* the file was open for writing when serving stopped */
};

/* Stops serving, syncs and unmounts. Logs where that leaves the data, and returns the exit status.
 */
int shutdown_run(struct service *service);

#endif
