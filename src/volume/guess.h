/* What to fetch that nobody has asked for: ahead of a stream, or around a miss. Thread-safe. */
#ifndef VOLUME_GUESS_H
#define VOLUME_GUESS_H

#include "volume/locality.h"
#include "volume/stream.h"
#include "volume/volume.h"

/* What the requests of one queue have shown. */
struct guess_queue {
    /* Guards the rest. Nobody waits for it: a request that finds it taken goes unobserved. */
    _Alignas(CACHE_LINE) _Atomic bool busy;
    struct stream_table readers;
    struct stream_table writers;
    struct locality locality;
};

struct guesser {
    struct bc_pool *pool;
    /* Hits only read these. */
    _Atomic uint64_t bytes;
    _Atomic uint64_t readahead; /* the option */
    _Atomic uint32_t budget;    /* pages */
    _Atomic uint32_t window;    /* pages, for one stream */
    _Atomic uint32_t around;    /* pages, at the last miss */
    _Atomic bool far;
    struct guess_queue queues[REQUEST_QUEUES];
};

struct guess {
    struct guesser *guesser;
    uint32_t queue;
    struct stream_advice advice; /* for a block around a miss too */
    bool streaming;              /* the request's own misses take their turn with the read-ahead */
};

/* Also sets up a guesser that is all zeros but for the pool and the bytes. */
void guess_retune(struct guesser *guesser, uint64_t readahead);

/* The range lies within the volume. */
struct guess guess_observe_read(struct guesser *guesser, const struct request *request,
                                uint32_t length, enum presence presence);
struct stream_advice guess_observe_write(struct guesser *guesser, const struct request *request,
                                         uint32_t length);

/* Starts the guess's reads, if it has not yet. It never waits. */
void guess_fetch(struct guess *guess);

#endif
