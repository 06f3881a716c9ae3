/* The pool's statistics, declared once for every kind of output. */
#ifndef POOL_STATS_H
#define POOL_STATS_H

#include <stdint.h>

/* X(key, label). A running daemon sends these to blkcachectl in this order: add only at the end. */
#define POOL_STATS(X)                                                                              \
    X(frames, "frames")                                                                            \
    X(resident_pages, "resident pages")                                                            \
    X(dirty_pages, "dirty pages")                                                                  \
    X(hits, "hits")                                                                                \
    X(misses, "misses")                                                                            \
    X(evictions, "evictions")                                                                      \
    X(writebacks, "dirty evictions")                                                               \
    X(readahead_pages, "pages read ahead")                                                         \
    X(readahead_hits, "read-ahead hits")                                                           \
    X(pages_read, "pages read")                                                                    \
    X(pages_written, "pages written")                                                              \
    X(image_reads, "image reads")                                                                  \
    X(image_writes, "image writes")                                                                \
    X(image_zeroes, "image zeroings")                                                              \
    X(image_syncs, "image syncs")                                                                  \
    X(io_errors, "I/O errors")                                                                     \
    X(reconnections, "reconnections")                                                              \
    X(warmed_pages, "pages warmed")

struct pool_stats {
#define X(key, label) uint64_t key;
    POOL_STATS(X)
#undef X
};

#endif
