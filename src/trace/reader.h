/*
 * Reads a trace as page accesses: one for each page that a read or a write touches. A line that is
 * neither a record nor a heading is an error. Memory does not grow with the trace.
 */
#ifndef TRACE_READER_H
#define TRACE_READER_H

#include <sys/types.h>

#include "base/log.h"
#include "base/page.h"

/* The last page whose bytes a file offset can reach. */
#define TRACE_MAX_PAGE ((page_id)INT64_MAX / PAGE_BYTES - 1)
#define TRACE_MAX_REQUEST_BYTES (UINT64_C(1) << 30)

struct trace_format;

/* Ends with NULL. */
const char *const *trace_format_names(void);

/* NULL if there is none of that name. */
const struct trace_format *trace_format_find(const char *name);

struct trace_access {
    page_id page;
    bool write;
};

struct trace_reader;

/*
 * "-" is standard input. Without a format, the content decides. The logger hears of titles and
 * requests that were left out, and of several disks. It and path must outlive the reader.
 */
int trace_open(const char *path, const struct trace_format *format, const struct logger *logger,
               struct trace_reader **opened, struct failure *failure);
void trace_close(struct trace_reader *reader); /* accepts NULL */

/* The number of accesses that it stored, 0 at the end, or an error. An empty trace is one. */
ssize_t trace_read(struct trace_reader *reader, struct trace_access *accesses, size_t capacity,
                   struct failure *failure);

/* The path, or "standard input". */
const char *trace_name(const struct trace_reader *reader);

/* From 0 to 1, or a negative number if the trace's length is unknown. */
double trace_share_read(const struct trace_reader *reader);

#endif
