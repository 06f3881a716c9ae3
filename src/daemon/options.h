/* The mount options. One table drives their parsing, limits, defaults and help. */
#ifndef DAEMON_OPTIONS_H
#define DAEMON_OPTIONS_H

#include <stdbool.h>
#include <stdint.h>

#include "base/log.h"

#define OPTION_UNSET UINT64_MAX
/* How options_confirm is told the fingerprint. Daemons that do not know it ignore it. */
#define OPTION_FINGERPRINT "x-blkcache.fingerprint="

enum write_mode {
    WRITE_BACK,
    WRITE_THROUGH,
    WRITE_ORDERED
};

/* Indexed by enum write_mode; ends with NULL. */
extern const char *const write_mode_names[];

/* Sizes are in bytes and times in nanoseconds. A choice is an index into its list of names. */
struct options {
    uint64_t cache_size;
    uint64_t policy;
    uint64_t k;
    uint64_t size; /* these four may be OPTION_UNSET */
    uint64_t uid;
    uint64_t gid;
    uint64_t mode;
    uint64_t read_only;
    uint64_t format;
    uint64_t write_mode;
    uint64_t flush_on_close;
    uint64_t zero_gaps;
    uint64_t dirty_ratio;
    uint64_t dirty_expire;
    uint64_t readahead; /* OPTION_UNSET for auto */
    uint64_t image_io;
    uint64_t io_engine;
    uint64_t io_depth;
    uint64_t spin_microseconds;
    uint64_t kernel_cache;
    uint64_t timeout;
    uint64_t log_level;
    uint64_t cache_file_size; /* or 0 */
    uint64_t drain_on_unmount;
    const char *name;
    const char *log_file; /* these may be NULL */
    const char *ca_file;
    const char *pid_file;
    const char *trace;
    const char *warm_file;
    const char *cache_file;
    const char *recover;
    bool no_atime;
    char *generic; /* the mount options that are passed on, as a list for -o; or NULL */
    bool remount;
    uint64_t fingerprint; /* of the image's source */
};

void options_init(struct options *options);
void options_destroy(struct options *options);

/* Applies the argument of one -o. It is cut up in place, and must outlive the options. */
int options_parse(struct options *options, char *list, struct failure *failure);

/* Once all are applied: -EINVAL if they do not go together. */
int options_check(const struct options *options, struct failure *failure);

/* Like options_parse on a live mount, which takes only some options, and none that keeps a text. */
int options_change(struct options *options, char *list, struct failure *failure);

/* Like options_change, but the list may also give any other option the value that it has. */
int options_remount(struct options *options, char *list, struct failure *failure);

/* 0 if mounting with the list, which is cut up, asks for nothing that the options lack. */
int options_confirm(const struct options *options, char *list, struct failure *failure);

void options_print_help(void);

#endif
