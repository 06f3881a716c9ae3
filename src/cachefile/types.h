/* What the cache file's callers pass to it and get from it. cachefile.h has the calls. */
#ifndef CACHEFILE_TYPES_H
#define CACHEFILE_TYPES_H

#include "base/log.h"
#include "sched/scheduler.h"

#define CACHEFILE_ID_BYTES 16
#define CACHEFILE_MAX_BYTES (UINT64_C(8) << 40)

/* What the caller knows the image by. The cache file only keeps it. The texts are terminated. */
struct cachefile_binding {
    char identity[512]; /* empty in a new or emptied file */
    char name[1024];    /* for messages */
    char stamp[256];    /* a change time or an ETag */
    uint64_t generation;
};

struct cachefile_options {
    const char *name; /* for messages; it is copied */
    struct logger logger;
    bool verify; /* check every page while opening */
    /* Optional. Called often during "recovering", "verifying" and "salvaging"; counts bytes. */
    void (*progress)(void *context, const char *activity, uint64_t done, uint64_t total);
    void *context;
    uint32_t segment_blocks; /* for creating and emptying; 0 suits the size */
};

/* A position counts the blocks that were ever appended under one id. */
struct cachefile_info {
    uint8_t id[CACHEFILE_ID_BYTES];
    uint32_t version; /* of the format */
    uint64_t bytes;   /* as it was asked for */
    struct cachefile_binding binding;
    uint64_t image_bytes; /* 0 before the first start */
    uint64_t drained;     /* stable: the image has every change before this position */
    uint64_t head;        /* the log's end; only salvaging moves it back */
    uint64_t pages;
    uint64_t dirty_bytes;
    bool has_changes; /* always so if it is damaged */
    /* It was in writethrough, so no write that the image lacks has ended. Emptying loses nothing.
     */
    bool changes_unacknowledged;
    bool damaged;       /* changes are; pages and dirty_bytes count what is before the damage */
    bool torn;          /* an unfinished last commit was left out */
    uint64_t bad_pages; /* that failed their checksums, clean ones too, among those checked */
};

enum cachefile_mode {
    CACHEFILE_WRITEBACK,
    CACHEFILE_ORDERED,
    CACHEFILE_WRITETHROUGH
};

struct cachefile_tuning {
    enum cachefile_mode mode;
    uint64_t dirty_expire; /* nanoseconds; 0 for never */
};

struct cachefile_config {
    struct cachefile_tuning tuning;
    enum io_engine engine; /* for reading the cache file */
    uint32_t depth;        /* io_depth: of those reads, and of the image's store */
    /*
     * Optional. Changes have reached the image, and that is stable in the cache file. It
     * runs on the draining thread, with no lock held, before cachefile_await_drain returns. It may
     * block, and call cachefile_bind and cachefile_describe.
     */
    void (*drained)(void *context);
    /* Optional; see image_settle. Likewise, before a batch that is synced counts as drained. */
    int (*settle)(void *context);
    void *context;
};

/* A ticket for cachefile_await_drain. It holds nothing, and may be dropped. */
struct cachefile_drain {
    uint64_t goal;
    uint64_t since;
    uint64_t attempts;
};

struct cachefile_stats {
    uint64_t bytes;
    uint64_t capacity_pages;
    uint64_t pages;
    uint64_t dirty_bytes;   /* changed pages and zeroed ranges that the image lacks */
    uint64_t backlog_bytes; /* log that is yet to be drained; it falls smoothly during a drain */

    /* Counters. Hits and misses count pages. */
    uint64_t hits;
    uint64_t misses;
    uint64_t written_bytes;
    uint64_t commits;
    uint64_t errors; /* failed I/O on the cache file, and pages that failed their checksums */
};

#endif
