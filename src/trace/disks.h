/*
 * Keeps apart the pages of a trace's disks or files, as if they lay end to end on one image. The
 * first keeps its page numbers, and each further one starts DISK_PAGES later.
 */
#ifndef TRACE_DISKS_H
#define TRACE_DISKS_H

#include "base/hash_table.h"
#include "trace/format.h"

#define DISK_PAGES (UINT64_C(1) << 36) /* 256 TiB */
#define MAX_DISKS ((uint32_t)(TRACE_MAX_PAGE / DISK_PAGES))

/* Starts as all zeros. */
struct disks {
    struct hash_table *numbers; /* by key */
    uint32_t count;
    uint32_t latest;
    uint64_t latest_key;
    bool oversized; /* a request has gone beyond DISK_PAGES, so there can be only one disk */
};

/* Moves the request to its disk's pages, or refuses it. */
int disks_place(struct disks *disks, struct parser *parser, struct trace_request *request);
void disks_destroy(struct disks *disks);

#endif
