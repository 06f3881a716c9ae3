/*
 * The control channel between blkcachectl and the daemon: ioctls on the mount, which need no socket
 * and tell the daemon who is asking. The two may be of different releases, so a request's number
 * and layout never change, and are the same for 32-bit and 64-bit programs.
 */
#ifndef CONTROL_PROTOCOL_H
#define CONTROL_PROTOCOL_H

#include <errno.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include "base/histogram.h"
#include "pool/stats.h"

#define CONTROL_MAX_STATS 128
#define CONTROL_MAX_RANGES 16

#define CONTROL_MAX_POINTS 16
#define CONTROL_RATIO_UNIT 1000000

struct control_point {
    uint64_t cache_bytes;
    uint64_t miss_ratio; /* times CONTROL_RATIO_UNIT */
};

/* Each text ends with a NUL. */
struct control_status {
    uint64_t image_bytes;
    uint64_t stat_count;
    union {
        uint64_t stats[CONTROL_MAX_STATS];
        struct pool_stats pool; /* of which the daemon may know fewer, or more */
    };
    uint64_t sampled_accesses;
    uint64_t point_count;
    struct control_point points[CONTROL_MAX_POINTS]; /* the miss-ratio curve, smallest first */
    char policy[32];
    char io_engine[32];
    char image_io[32];
    char image[4096];
};

/* Like POOL_STATS, with a unit at the end. Add only at the end. */
#define MOUNT_STATS(X)                                                                             \
    X(file_reads, STAT_COUNTER, NULL, "Read requests to the file", NUMBER)                         \
    X(file_writes, STAT_COUNTER, NULL, "Write requests to the file", NUMBER)                       \
    X(file_read_bytes, STAT_COUNTER, NULL, "Bytes read from the file", BYTES)                      \
    X(file_written_bytes, STAT_COUNTER, NULL, "Bytes written to the file", BYTES)                  \
    X(k, STAT_SETTING, "k", "K for lru-k", NUMBER)                                                 \
    X(dirty_ratio, STAT_SETTING, "dirty_ratio", "Percent of the cache that may be dirty", NUMBER)  \
    X(dirty_expire, STAT_SETTING, "dirty_expire", "Seconds until a dirty page is written", TIME)   \
    X(readahead, STAT_SETTING, "readahead", "Largest read-ahead of one stream, in bytes", BYTES)   \
    X(spin, STAT_SETTING, "spin", "Microseconds of polling for the next request", NUMBER)          \
    X(cache_file_bytes, STAT_GAUGE, NULL, "Size of the cache file", BYTES)                         \
    X(cache_file_capacity_bytes, STAT_GAUGE, NULL, "Most data that the cache file keeps", BYTES)   \
    X(cache_file_pages, STAT_GAUGE, NULL, "Pages in the cache file", NUMBER)                       \
    X(cache_file_dirty_bytes, STAT_GAUGE, NULL, "Changes that the image lacks", BYTES)             \
    X(cache_file_hits, STAT_COUNTER, NULL, "Pages read from the cache file", NUMBER)               \
    X(cache_file_misses, STAT_COUNTER, NULL, "Pages that the cache file lacked", NUMBER)           \
    X(cache_file_written_bytes, STAT_COUNTER, NULL, "Bytes written to the cache file", BYTES)      \
    X(cache_file_commits, STAT_COUNTER, NULL, "Synced writes to the cache file's log", NUMBER)     \
    X(cache_file_errors, STAT_COUNTER, NULL, "Failed I/O and checksums in the cache file", NUMBER) \
    X(readahead_auto, STAT_SETTING, NULL, "1 if readahead follows the link", NUMBER)               \
    X(readahead_window_bytes, STAT_GAUGE, NULL, "Most that is now read ahead of a stream", BYTES)  \
    X(fetch_around_bytes, STAT_GAUGE, NULL, "What is now fetched around a miss", BYTES)            \
    X(image_delay_seconds, STAT_GAUGE, NULL, "Shortest recent time of an image request", TIME)     \
    X(image_read_rate, STAT_GAUGE, NULL, "Best recent bytes a second from the image", NUMBER)      \
    X(image_write_rate, STAT_GAUGE, NULL, "Best recent bytes a second to the image", NUMBER)

struct mount_stats {
#define X(key, ...) uint64_t key;
    MOUNT_STATS(X)
#undef X
};

/* A request to the file is a miss if it had to wait. */
enum control_outcome {
    CONTROL_HIT,
    CONTROL_MISS,
    CONTROL_OUTCOMES
};

/* Times are in nanoseconds, and each text ends with a NUL. */
struct control_report {
    struct control_status status;
    uint64_t mounted_at; /* these three since the epoch */
    uint64_t counted_since;
    uint64_t taken_at;
    uint64_t elapsed; /* between the last two, on a clock that is never set */
    uint64_t stat_count;
    union {
        uint64_t stats[CONTROL_MAX_STATS];
        struct mount_stats mount;
    };
    struct histogram latencies[CONTROL_OUTCOMES];
    char write_mode[32];
    char log_level[32];
    char connection[32];
};

struct control_set {
    char text[4096]; /* a list as for -o goes in, and the reason for a failure comes back */
};

struct control_path {
    char text[4096];
};

struct control_process {
    uint64_t pid;
    uint64_t pid_namespace;
};

struct control_range {
    uint64_t offset;
    uint64_t length;
};

struct control_unmount {
    uint32_t force; /* the one field that goes to the daemon */
    int32_t error;  /* errno of the last sync, or 0; with an error only force unmounts */
    uint64_t pid;
    uint64_t pid_namespace;
    uint64_t lost_earlier; /* 1 if a failed sync may have lost more than the ranges */
    uint64_t unwritten_bytes;
    uint64_t range_count; /* of which the first are listed */
    struct control_range ranges[CONTROL_MAX_RANGES];
};

/* An unmount's request and result, with what concerns a cache file. */
struct control_end {
    struct control_unmount unmount;
    uint64_t no_drain; /* goes to the daemon */
    char text[4096];   /* if the error is a drain's: why, and where that leaves the changes */
};

enum control_drain_scope {
    CONTROL_DRAIN_ALL,
    CONTROL_DRAIN_FOR_UNMOUNT /* nothing, if an unmount would leave the changes */
};

/* Starts as zeros but for the scope, and is passed again as it comes back. */
struct control_drain {
    uint64_t scope;
    uint64_t goal; /* these three are the daemon's */
    uint64_t since;
    uint64_t attempts;
    uint64_t left_bytes;
    char text[4096]; /* as in struct control_end */
};

/* Starts as zeros but for the range, and is passed again as it comes back. */
struct control_pin {
    struct control_range range;
    uint64_t left_bytes;
    char text[4096]; /* the reason for a failure */
};

struct control_grow {
    uint64_t bytes;  /* the least size, or 0, goes in, and the size that the file has comes back */
    char text[4096]; /* the reason for a failure */
};

#define CONTROL_TYPE 0xbc
#define CONTROL_STATUS _IOR(CONTROL_TYPE, 1, struct control_status)
/*
 * These two give EPERM to all but the mounting user and root. The first returns the errno of the
 * sync, or 0. With 1 as its argument it first collects mapped pages, which empties the kernel's
 * cache.
 */
#define CONTROL_FLUSH _IO(CONTROL_TYPE, 2)
/* Without force, EBUSY while the file is open elsewhere. The daemon unmounts after it replies. */
#define CONTROL_UNMOUNT _IOWR(CONTROL_TYPE, 3, struct control_unmount)

/* A daemon that is older than one of the following gives ENOTTY. */

/* CONTROL_STATUS and more, for the same callers. Both count from the last reset. */
#define CONTROL_REPORT _IOR(CONTROL_TYPE, 4, struct control_report)
/* The same counted from the mount, so that no reset can come between two of them. */
#define CONTROL_TOTALS _IOR(CONTROL_TYPE, 5, struct control_report)
/* The rest give EPERM like CONTROL_FLUSH. This one starts the counts again where its report ends.
 */
#define CONTROL_RESET _IOR(CONTROL_TYPE, 6, struct control_report)
/* Returns 0, EINVAL for a wrong option or value, or the errno of applying them. */
#define CONTROL_SET _IOWR(CONTROL_TYPE, 7, struct control_set)
/* Returns 0 once the range, which may be empty, is cached, or the errno of loading it. */
#define CONTROL_WARM _IOW(CONTROL_TYPE, 8, struct control_range)
/* Who the daemon is, for those who want to wait for its exit. */
#define CONTROL_PROCESS _IOR(CONTROL_TYPE, 16, struct control_process)
/* Where the daemon sees the oldest copy of the mount; empty if it sees none. */
#define CONTROL_MOUNTPOINT _IOR(CONTROL_TYPE, 17, struct control_path)
/* Like CONTROL_SET, but the list may also repeat options that cannot change. */
#define CONTROL_REMOUNT _IOWR(CONTROL_TYPE, 18, struct control_set)
/* Changes nothing. Returns 0 if the mount has these options and will stay, and otherwise EBUSY. */
#define CONTROL_CONFIRM _IOWR(CONTROL_TYPE, 19, struct control_set)
/*
 * After CONTROL_FLUSH: returns 0 once the image itself needs nothing more to keep the data, an
 * errno, or after a moment EINPROGRESS.
 */
#define CONTROL_DRAIN _IOWR(CONTROL_TYPE, 20, struct control_drain)
/* CONTROL_UNMOUNT and more. */
#define CONTROL_END _IOWR(CONTROL_TYPE, 21, struct control_end)
/* Like CONTROL_WARM, into the cache file alone. */
#define CONTROL_FILL _IOW(CONTROL_TYPE, 22, struct control_range)
/*
 * Loads for a moment and gives EINPROGRESS, until a call finds the range loaded: that one pins it,
 * and returns 0. An errno, or closing the descriptor before, leaves nothing of it pinned.
 */
#define CONTROL_PIN _IOWR(CONTROL_TYPE, 23, struct control_pin)
/* Unpins each page that the range touches. */
#define CONTROL_UNPIN _IOW(CONTROL_TYPE, 24, struct control_range)
/* Returns 0 once the file has its new size, if there is one, or an errno. */
#define CONTROL_GROW _IOWR(CONTROL_TYPE, 25, struct control_grow)

/* What a flush or an unmount gives for an image that was written to and has no name left. */
#define CONTROL_IMAGE_DELETED EIDRM

_Static_assert(sizeof(struct control_status) == 5504 && sizeof(struct control_unmount) == 304 &&
                   sizeof(struct control_report) == 10776,
               "a request's size is part of its number");

#define SET_TEXT(field, text) snprintf(field, sizeof(field), "%.*s", (int)sizeof(field) - 1, text)

/* Leaves in the counters and the latencies what has happened since an earlier report. */
void control_report_subtract(struct control_report *report, const struct control_report *earlier);

/* Like strerror, for the result of a flush or an unmount. */
const char *control_error_text(int error);

/* What the user can do about that result, short of giving the data up. */
const char *control_error_advice(int error);

/* A number that processes share if their pids mean the same; 0 if it cannot be told. */
static inline uint64_t control_pid_namespace(void)
{
    struct stat status;

    return stat("/proc/self/ns/pid", &status) == 0 ? status.st_ino : 0;
}

#endif
