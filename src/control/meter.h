/* The way from a user's request to the volume: it is recorded, served and counted. Thread-safe. */
#ifndef CONTROL_METER_H
#define CONTROL_METER_H

#include <pthread.h>

#include "control/protocol.h"
#include "trace/recorder.h"
#include "volume/volume.h"

struct traffic {
    _Atomic uint64_t requests;
    _Atomic uint64_t bytes;
};

struct queue_counts {
    _Alignas(CACHE_LINE) struct traffic reads;
    struct traffic writes;
    struct live_histogram latencies[CONTROL_OUTCOMES];
};

struct meter {
    struct volume *volume;
    struct recorder *recorder; /* or NULL; these two are set before the first request */
    struct read_sink *client;  /* gets the answers to reads */
    struct read_sink sink;     /* after this has counted them */
    uint64_t mounted_at;       /* nanoseconds since the epoch */
    uint64_t started;          /* on the monotonic clock */

    struct queue_counts queues[REQUEST_QUEUES];

    /* The counts themselves never go back, so requests need not know of resets. */
    pthread_mutex_t lock;           /* held from reading the counts to using the baseline */
    struct control_report baseline; /* the totals at the last reset */
};

/* The meter must be all zeros. */
void meter_init(struct meter *meter, struct volume *volume);
void meter_destroy(struct meter *meter);

/* Like volume_serve. */
ssize_t meter_serve(struct meter *meter, struct request *request);

enum meter_reading {
    METER_TOTALS,
    METER_SINCE_RESET,
    METER_AND_RESET /* whatever this reading lacks, the next one has */
};

/* Adds the statistics of the requests and of the pool to a report. */
void meter_read(struct meter *meter, enum meter_reading reading, struct control_report *report);

#endif
