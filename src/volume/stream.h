/*
 * Finds streams among interleaved requests, and plans their read-ahead. A stream goes forward,
 * backward or by a stride, and its requests may be split, merged and slightly out of order. The
 * user does the locking. All zeros is an empty table.
 */
#ifndef VOLUME_STREAM_H
#define VOLUME_STREAM_H

#include "policy/replacer.h"

#define STREAM_SLOTS 32
#define RECENT_MISSES 16
#define MISS_SLOTS 1024

struct stream {
    uint64_t last_use; /* on the table's clock; 0 for an empty slot */
    uint64_t last_miss;
    uint32_t requests; /* how many have followed each other, up to a cap */
    int64_t start;     /* the bytes that it has covered; with a stride, its furthest record */
    int64_t end;
    int64_t stride; /* 0 if it leaves no gaps */
    bool backward;
    uint32_t records; /* with a stride: how many it has read */
    int64_t lead;     /* bytes past its front for which read-ahead has been asked */
};

struct recent_miss {
    int64_t offset;
    uint64_t number;
};

struct stream_table {
    uint64_t clock;
    struct stream streams[STREAM_SLOTS];
    /* A stride shows as evenly spaced misses. */
    uint64_t misses;
    int64_t latest[RECENT_MISSES];
    struct recent_miss by_offset[MISS_SLOTS];
};

struct stream_limits {
    uint64_t volume_bytes;
    uint32_t window;   /* pages, for one stream; 0 turns read-ahead off */
    uint32_t budget;   /* pages, for all streams together */
    uint32_t growth;   /* a window is at most so many times what its stream has read */
    uint32_t evidence; /* evenly spaced misses that make a stride */
};

/* What a request is, and what to read ahead: count records of length bytes, step bytes apart. */
struct stream_advice {
    enum access_kind first_kind; /* of the request's first page */
    enum access_kind kind;
    uint32_t slot;
    int64_t offset;
    int64_t step;
    uint32_t length;
    uint32_t count;
};

/* missed says that the request misses, or would have but for a guess. */
struct stream_advice stream_observe(struct stream_table *table, const struct stream_limits *limits,
                                    uint64_t offset, uint32_t length, bool missed);

/* Says that only this many of the advised records were read ahead, so that the rest come up again.
 */
void stream_fall_short(struct stream_table *table, const struct stream_advice *advice,
                       uint32_t done);

#endif
