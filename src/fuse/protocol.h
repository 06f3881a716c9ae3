/*
 * The control channel between blkcachectl and the daemon: ioctls on the mount, which need no socket
 * and tell the daemon who is asking. The two may be of different releases, so a request's number
 * and layout never change, and are the same for 32-bit and 64-bit programs.
 */
#ifndef FUSE_PROTOCOL_H
#define FUSE_PROTOCOL_H

#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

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
    uint64_t stats[CONTROL_MAX_STATS]; /* in the order of POOL_STATS */
    uint64_t sampled_accesses;
    uint64_t point_count;
    struct control_point points[CONTROL_MAX_POINTS]; /* the miss-ratio curve, smallest first */
    char policy[32];
    char io_engine[32];
    char image_io[32];
    char image[4096];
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

/* A number that processes share if their pids mean the same; 0 if it cannot be told. */
static inline uint64_t control_pid_namespace(void)
{
    struct stat status;

    return stat("/proc/self/ns/pid", &status) == 0 ? status.st_ino : 0;
}

#endif
