/* The files that the daemon writes besides the image: its log, pid file and trace. */
#ifndef DAEMON_OUTPUTS_H
#define DAEMON_OUTPUTS_H

#include <sys/stat.h>

#include "daemon/options.h"
#include "image/source.h"
#include "trace/recorder.h"

struct output {
    int descriptor; /* or -1 */
    char *path;     /* absolute */
    bool created;
};

struct outputs {
    struct logger logger;
    _Atomic enum bc_log_level level; /* its real one, which can change */
    bool to_syslog;
    struct output log;
    struct output pid;
    struct output trace;
    struct recorder *recorder; /* or NULL */
    bool has_pid;              /* the pid file holds our id */
};

/* Makes the logger usable. outputs_close must follow, whatever the result. */
int outputs_open_log(struct outputs *outputs, const struct options *options,
                     const struct image_source *image, bool foreground, struct failure *failure);

/* Refuses a warm file or a cache file that is, by now, the image or another of these files. */
int outputs_check_apart(const struct options *options, const struct image_source *image,
                        struct failure *failure);

/* Opens the others, only once the image is locked: until then they may be an earlier daemon's. */
int outputs_open_rest(struct outputs *outputs, const struct options *options,
                      const struct image_source *image, struct failure *failure);

/* Overwrites them, once nothing else is likely to fail. */
int outputs_start(struct outputs *outputs, struct failure *failure);

/* Goes on in the file that has the log's name now. If that fails, it says so in the old one. */
void outputs_reopen_log(const struct outputs *outputs, const struct image_source *image);

/* Ends the trace and removes the pid file, before the image's lock goes. With undo, as below. */
void outputs_close_rest(struct outputs *outputs, bool undo);

/* With undo, removes a file that was created. */
void outputs_close(struct outputs *outputs, bool undo);

#endif
