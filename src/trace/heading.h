/* The lines above a trace's first record: titles, and names that say which column is which. */
#ifndef TRACE_HEADING_H
#define TRACE_HEADING_H

#include "trace/format.h"

/* Where a heading puts the columns of a format. */
struct layout {
    const struct trace_format *format; /* NULL if it does not name those of any */
    uint32_t width;                    /* of the heading */
    uint32_t least;                    /* fields that a record must have */
    uint32_t count;                    /* of the format's columns */
    uint32_t named;                    /* those of them that the heading has */
    uint32_t places[FORMAT_MAX_COLUMNS];
    bool in_order;
};

/* A title or a row of column names, as opposed to a record with a mistake in it. */
bool heading_is_plausible(const struct fields *fields);

/* False unless the fields name all the columns that the format needs. */
bool layout_read(const struct fields *fields, const struct trace_format *format,
                 struct layout *layout);

/* Puts a record's fields in the format's own order, or refuses it. */
int layout_apply(const struct layout *layout, struct parser *parser, struct fields *fields);

#endif
