/* Tells how far a long wait for a cache file is: on a terminal, or else now and then in the log. */
#ifndef ATTACH_WAIT_REPORT_H
#define ATTACH_WAIT_REPORT_H

#include "base/log.h"
#include "base/progress.h"

/* The first two are the user's to set, and the rest starts as zeros. One thread uses it. */
struct wait_report {
    const char *name;
    const struct logger *logger;
    const char *activity; /* NULL between waits */
    struct progress progress;
    uint64_t log_due;
};

/* Counts bytes. Another activity begins another wait. A wait of under a second shows nothing. */
void wait_report_show(struct wait_report *report, const char *activity, uint64_t done,
                      uint64_t total);

/* The same as a callback, whose context is the report. */
void wait_report_relay(void *context, const char *activity, uint64_t done, uint64_t total);

/* To be called before anything else is printed. */
void wait_report_end(struct wait_report *report);

#endif
