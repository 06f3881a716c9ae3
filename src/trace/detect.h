/* Finds a trace's first record, and from it and the headings above it the trace's format. */
#ifndef TRACE_DETECT_H
#define TRACE_DETECT_H

#include "trace/heading.h"

/* Starts as all zeros, but for chosen. */
struct detection {
    const struct trace_format *chosen; /* by the user, or NULL */
    uint32_t headings;
    uint64_t last_title; /* the line of the last heading, if any did not name columns */
    struct layout layout;
    /* The result. */
    const struct trace_format *format;
    enum likeness likeness;
};

/* Takes each line until it has set format: that line is the first record. */
int detect_line(struct detection *detection, struct parser *parser, const struct fields *fields);

/* Takes what parsing that record returned, and refuses it or adds advice if the guess is weak. */
int detect_confirm(const struct detection *detection, struct parser *parser, int error);

#endif
