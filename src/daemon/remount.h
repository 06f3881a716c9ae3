/* What blkcache does when it is asked for a mount that is already there. */
#ifndef DAEMON_REMOUNT_H
#define DAEMON_REMOUNT_H

#include "control/protocol.h"
#include "daemon/options.h"
#include "image/source.h"

/* The arguments of all -o, as they were given. Starts as all zeros. */
struct remount_list {
    struct control_set request;
    bool too_long;
};

void remount_list_add(struct remount_list *list, const char *options);

/* Does mount -o remount, and returns the exit status. */
int remount_change(const char *mountpoint, const struct options *options,
                   const struct remount_list *list);

/*
 * True if this image is mounted there already. status is then 0 if it has the options asked for,
 * and otherwise 1, after a message.
 */
bool remount_is_repeat(const struct image_source *image, const char *mountpoint,
                       const struct options *options, const struct remount_list *list, int *status);

#endif
