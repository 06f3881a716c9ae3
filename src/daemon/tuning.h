/* The options of a live mount: what they mean to the layers below, and changing them. */
#ifndef DAEMON_TUNING_H
#define DAEMON_TUNING_H

#include "attach/attachment.h"
#include "control/protocol.h"
#include "daemon/options.h"
#include "volume/volume.h"

struct tuning {
    struct attachment *attachment;
    struct bc_pool *pool;
    struct volume *volume;
    const struct logger *logger;
    _Atomic enum bc_log_level *log_level; /* where the logger looks for it */
    _Atomic uint64_t spin;                /* nanoseconds */

    pthread_mutex_t change_lock; /* held throughout a change, which may take long */
    pthread_mutex_t lock;        /* guards the options */
    struct options options;
};

/* The configurations that the options ask for, except for the logger. */
struct cachefile_tuning tuning_cache_file(const struct options *options);
struct pool_config tuning_pool_config(const struct options *options);
struct volume_config tuning_volume_config(const struct options *options);

/* The first five fields are the caller's to set before any other call. */
void tuning_init(struct tuning *tuning, const struct options *options);
void tuning_destroy(struct tuning *tuning);

/*
 * Applies a list like that of -o, which it cuts up: all of it, or after an error nothing. -EINVAL
 * means a wrong option or value. It is thread-safe, and may wait for the image.
 */
int tuning_set(struct tuning *tuning, char *list, struct failure *failure);

/* The same for mount -o remount, whose list also repeats the options that cannot change. */
int tuning_remount(struct tuning *tuning, char *list, struct failure *failure);

/* 0 if a list asks only for what the mount had at first, or only for what it has; or -EBUSY. */
int tuning_confirm(struct tuning *tuning, const struct options *initial, const char *list,
                   struct failure *failure);

/* Puts the present options into a report. */
void tuning_describe(struct tuning *tuning, struct control_report *report);

#endif
