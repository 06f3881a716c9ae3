/* Reads a trace as page accesses. A line that is neither a record nor a heading is an error. */
#ifndef TRACE_READER_H
#define TRACE_READER_H

#include <sys/types.h>

#include "base/log.h"
#include "base/page.h"

/* The last page whose bytes a file offset can reach. */
#define TRACE_MAX_PAGE ((page_id)INT64_MAX / PAGE_BYTES - 1)

/* Ends with NULL. */
extern const char *const trace_format_names[];

struct trace_access {
    page_id page;
    bool write;
};

struct trace_reader;

/* "-" is standard input. The logger hears of skipped headings. Both must outlive the reader. */
int trace_open(const char *path, const struct logger *logger, struct trace_reader **opened,
               struct failure *failure);
void trace_close(struct trace_reader *reader); /* accepts NULL */

/* The number of accesses that it stored, 0 at the end, or an error. An empty trace is one. */
ssize_t trace_read(struct trace_reader *reader, struct trace_access *accesses, size_t capacity,
                   struct failure *failure);

#endif
