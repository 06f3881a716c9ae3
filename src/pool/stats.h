/* The pool's statistics, declared once for every kind of output. */
#ifndef POOL_STATS_H
#define POOL_STATS_H

#include <stdint.h>

enum stat_kind {
    STAT_GAUGE,   /* the present state */
    STAT_COUNTER, /* only grows, and can be started again */
    STAT_SETTING
};

/*
 * X(key, kind, label, meaning). The label is for the text output, and NULL if its summary has the
 * figure. A running daemon sends these to blkcachectl in this order: add only at the end.
 */
#define POOL_STATS(X)                                                                              \
    X(frames, STAT_GAUGE, NULL, "Size of the cache, in pages of 4 KiB")                            \
    X(resident_pages, STAT_GAUGE, NULL, "Pages in the cache")                                      \
    X(dirty_pages, STAT_GAUGE, NULL, "Pages whose latest change the image lacks")                  \
    X(hits, STAT_COUNTER, "hits", "Pages that requests found in the cache")                        \
    X(misses, STAT_COUNTER, "misses", "Pages that requests did not find in the cache")             \
    X(evictions, STAT_COUNTER, "evictions", "Pages that made room for others")                     \
    X(writebacks, STAT_COUNTER, "dirty evictions", "Evicted pages that had to be written first")   \
    X(readahead_pages, STAT_COUNTER, "pages read ahead", "Pages that were read ahead")             \
    X(readahead_hits, STAT_COUNTER, "read-ahead hits", "Pages that were read ahead and used")      \
    X(pages_read, STAT_COUNTER, NULL, "Pages read from the image")                                 \
    X(pages_written, STAT_COUNTER, NULL, "Pages written to the image")                             \
    X(image_reads, STAT_COUNTER, NULL, "Read requests to the image, after merging")                \
    X(image_writes, STAT_COUNTER, NULL, "Write requests to the image, after merging")              \
    X(image_zeroes, STAT_COUNTER, "image zeroings", "Requests to zero a range of the image")       \
    X(image_syncs, STAT_COUNTER, "image syncs", "Syncs of the image")                              \
    X(io_errors, STAT_COUNTER, NULL, "Requests to the image that failed, retries included")        \
    X(reconnections, STAT_COUNTER, NULL, "Times that a lost NBD server was reached again")         \
    X(warmed_pages, STAT_COUNTER, "pages warmed", "Pages loaded by warm or from the warm_file")    \
    X(pinned_pages, STAT_GAUGE, NULL, "Pages that pin keeps in the cache")

struct pool_stats {
#define X(key, ...) uint64_t key;
    POOL_STATS(X)
#undef X
};

#endif
