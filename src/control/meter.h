/* What a mount measures of its own requests, and where its counts start. Thread-safe. */
#ifndef CONTROL_METER_H
#define CONTROL_METER_H

#include <pthread.h>

#include "control/protocol.h"

struct traffic {
    _Atomic uint64_t requests;
    _Atomic uint64_t bytes;
};

struct meter {
    uint64_t started; /* on the monotonic clock */
    struct traffic reads;
    struct traffic writes;
    struct live_histogram latencies[CONTROL_OUTCOMES];

    /* The counts themselves never go back, so requests need not know of resets. */
    pthread_mutex_t lock;           /* held from reading the counts to using the baseline */
    struct control_report baseline; /* the totals at the last reset */
};

static inline void meter_record(struct meter *meter, struct traffic *traffic, uint64_t bytes,
                                enum control_outcome outcome, uint64_t duration)
{
    atomic_fetch_add_explicit(&traffic->requests, 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&traffic->bytes, bytes, memory_order_relaxed);
    histogram_add(&meter->latencies[outcome], duration);
}

/* The meter must be all zeros. mounted_at is in nanoseconds since the epoch. */
void meter_init(struct meter *meter, uint64_t mounted_at);
void meter_destroy(struct meter *meter);

struct mount;

enum meter_reading {
    METER_TOTALS,
    METER_SINCE_RESET,
    METER_AND_RESET /* whatever this reading lacks, the next one has */
};

/* All the statistics of a mount and of the layers below it. */
void meter_read(struct mount *mount, enum meter_reading reading, struct control_report *report);

#endif
