/* The files that the daemon writes besides the image: its log and its pid file. */
#ifndef FUSE_OUTPUTS_H
#define FUSE_OUTPUTS_H

#include <sys/stat.h>

#include "fuse/options.h"

struct output {
    int descriptor; /* or -1 */
    char *path;     /* absolute */
    bool created;
};

struct outputs {
    struct logger logger;
    struct output log;
    struct output pid;
    bool has_pid; /* the pid file holds our id */
};

/* Makes the logger usable. outputs_close must follow, whatever the result. */
int outputs_open_log(struct outputs *outputs, const struct options *options, const char *image,
                     bool foreground, struct failure *failure);

/* Only once the image is locked: until then the pid file may be an earlier daemon's. */
int outputs_open_pid(struct outputs *outputs, const struct options *options, const char *image,
                     struct failure *failure);
int outputs_write_pid(struct outputs *outputs, struct failure *failure);

/* Before the image's lock goes, for the same reason. */
void outputs_remove_pid(struct outputs *outputs);

/* With undo, removes a log that was created. */
void outputs_close(struct outputs *outputs, bool undo);

#endif
