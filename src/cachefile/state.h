/*
 * What the parts of the cache file share. Each part keeps the rest of its state to itself.
 * docs/cache-file.md has the invariants.
 *
 * checkpoint_lock comes before lock. A client's lock may come before lock too, so no request is
 * submitted or ended under it.
 */
#ifndef CACHEFILE_STATE_H
#define CACHEFILE_STATE_H

#include "base/monotonic.h"
#include "base/wait.h"
#include "cachefile/device.h"
#include "cachefile/ring.h"

/* Bounds the cost of adding to the zeroed ranges. With this many, the log is full. */
#define MAX_ZEROED_RANGES 32768

/* What reading the log found, besides the ring. */
struct findings {
    uint64_t chain;  /* the checksum of the last record's header */
    uint64_t extent; /* no header or summary was found from this position on */
    uint64_t bad_pages;
    bool damaged;    /* at the head. The entries that are known from there on are in the ring. */
    bool incomplete; /* and others are not known */
    bool torn;
};

/* What the writer tells the drainer, and the drainer the writer. */
struct backlog {
    uint64_t goal;            /* drain up to here */
    uint64_t waiting_since;   /* when the oldest change past the goal was made, or 0 */
    uint64_t progress;        /* from drained to draining, as a batch goes out */
    int error;                /* of the last attempt */
    bool is_awaited;          /* changes have come since, and wait for another attempt */
    struct list writethrough; /* requests that are in the log, and end once they are drained */
};

struct cachefile {
    /* These do not change once it has started. */
    struct store store; /* store.lower is the image's */
    struct cachefile_options options;
    struct cachefile_config config;
    struct findings findings;
    struct device device;
    struct store *device_store; /* reads many blocks at a time */
    /* Ends reads, writes and zeroings of the client's, with no lock held, and empties the list. */
    void (*finish)(struct cachefile *file, struct list *requests, int result);
    struct witness_reads *witness_reads;
    struct io_queue *order;
    struct fills *fills;
    struct writer *writer;
    struct reader *reader;
    struct drainer *drainer;
    struct reclaimer *reclaimer;

    _Atomic bool closed;         /* nothing more may go to the two stores below */
    _Atomic uint32_t forwarding; /* threads that are submitting to them */
    _Atomic uint64_t last_miss;  /* when a client's read last went to the image */
    struct log_limit error_log;

    pthread_mutex_t checkpoint_lock; /* held while the superblock is written */

    pthread_mutex_t lock; /* guards the rest, but for ring.layout, which does not change */
    struct ring ring;
    struct image_facts facts;
    struct positions stored; /* as both superblocks have them */
    int checkpoint_error;    /* of the last attempt */
    struct cachefile_tuning tuning;
    struct backlog backlog;
    bool stopping;
    pthread_cond_t writer_needed;
    pthread_cond_t drainer_needed;
    pthread_cond_t reclaimer_needed;
    pthread_cond_t progressed; /* for callers that wait: to drain, to warm, for witnesses */
};

/* With an empty ring that has no memory. NULL if memory is short. */
struct cachefile *state_create(struct image *device, const struct cachefile_options *options);
void state_destroy(struct cachefile *file);

/* Sets the reason to "NAME: cannot ACTION: " and the error's text, and returns the error. */
int state_fail(const struct cachefile *file, struct failure *failure, int error,
               const char *action);

/* Logs the same, unless there are too many such lines. No lock is held. */
void state_log_error(struct cachefile *file, int error, const char *action);

void state_report_progress(const struct cachefile *file, const char *activity, uint64_t blocks,
                           uint64_t total_blocks);

/* Writes zeros over part of the log, from the head on. Before the start only. */
int state_erase(struct cachefile *file, const char *activity, uint64_t from, uint64_t to);

/* Stores the positions and the facts in both superblocks. No lock is held. */
int state_checkpoint(struct cachefile *file);

/* store_submit to one of the two stores below; or -ECANCELED once closed. No lock is held. */
void state_forward(struct cachefile *file, struct store *store, struct list *requests);

/* Ends forwarding, so that those stores can be destroyed. */
void state_close(struct cachefile *file);

/*
 * Waits for progressed, with the lock held, until the given time at most. -ETIMEDOUT if the image
 * has made no progress for its timeout, counted from since at the earliest.
 */
int state_await(struct cachefile *file, struct store *image, uint64_t since, uint64_t until);

/* Blocks that are kept free: a segment for hot pages, one to fill, and more to cover the delay. */
static inline uint64_t state_reclaim_lead(const struct cachefile *file)
{
    return max_u64(3 * file->ring.layout.segment, file->ring.layout.ring / 64);
}

/* The lock is held for the rest. */
static inline bool state_should_reclaim(const struct cachefile *file)
{
    const struct layout *const layout = &file->ring.layout;

    return file->stored.tail + layout->ring - file->ring.at.head < state_reclaim_lead(file) &&
           file->stored.tail + layout->segment <= file->ring.at.drained;
}

/* From a quarter of the ring, changes are drained whatever their age. */
static inline bool state_is_under_pressure(const struct cachefile *file)
{
    return ring_backlog(&file->ring) >= file->ring.layout.ring / 4 ||
           file->ring.zeroed.count >= MAX_ZEROED_RANGES / 4;
}

#endif
