/*
 * Records requests as an fio iolog, version 2. A thread of its own does the writing, and if that
 * fails or falls far behind, the recording ends with one warning. Thread-safe.
 */
#ifndef TRACE_RECORDER_H
#define TRACE_RECORDER_H

#include <stdint.h>

#include "base/log.h"

enum recorded {
    RECORDED_READ,
    RECORDED_WRITE,
    RECORDED_TRIM,
    RECORDED_SYNC
};

struct recorder;

/* Empties the file and starts. The descriptor and the logger stay the caller's, and must outlive
 * it. */
int recorder_start(int descriptor, const struct logger *logger, struct recorder **started);

/* Writes the rest and frees the recorder. Accepts NULL. */
void recorder_stop(struct recorder *recorder);

/* Accepts NULL. Anything but a sync is left out if its length is 0. */
void recorder_add(struct recorder *recorder, enum recorded kind, uint64_t offset, uint64_t length);

#endif
