/* The formats of traces, and what their parsers share. To add one, list its table in registry.c. */
#ifndef TRACE_FORMAT_H
#define TRACE_FORMAT_H

#include "trace/fields.h"
#include "trace/lines.h"
#include "trace/reader.h"

#define FORMAT_MAX_COLUMNS 8
#define SECTOR_BYTES 512

struct trace_request {
    uint64_t disk; /* the same for all requests to one disk or file; see disk_key */
    page_id first;
    uint32_t pages; /* 0 if it moves no data */
    bool write;
};

/* What a parser works with. */
struct parser {
    const struct lines *lines;
    struct failure *failure;
    void *state;            /* the format's own, zeroed at first */
    bool has_columns;       /* a heading has named them */
    uint64_t left_out;      /* discards and other commands with a length, that are no accesses */
    uint64_t first_inexact; /* the first line with a number that may have been rounded, or 0 */
};

#define REFUSE(parser, ...) lines_fail((parser)->lines, (parser)->failure, __VA_ARGS__)

enum likeness {
    UNLIKE,
    SIMILAR,   /* one of its records with a mistake, or something else altogether */
    AMBIGUOUS, /* one of its records, which could be read in more than one way */
    CERTAIN
};

struct trace_format {
    const char *name;
    const char *shape; /* of a record, for messages */
    /*
     * The names of its columns, if a heading may order them. It must have those whose bits are set
     * in needed. The parser gets them in this order, with "0" for one that is absent.
     */
    const char *columns[FORMAT_MAX_COLUMNS];
    uint32_t needed;
    size_t state_bytes;
    /* Judges the first line that is no heading. NULL for the format of last resort. */
    enum likeness (*recognise)(const struct fields *fields);
    /* Gets 1 to FIELDS_MAX fields, and a request that is all zeros and may stay so. */
    int (*parse)(struct parser *parser, const struct fields *fields, struct trace_request *request);
    /* Optional: gives out a request that parse has held back. Called before each line. */
    bool (*release)(struct parser *parser, bool at_end, struct trace_request *request);
    /* Optional: what is wrong with the trace as a whole, or NULL. Called after the last line. */
    const char *(*judge)(const struct parser *parser);
};

extern const struct trace_format format_pages;
extern const struct trace_format format_msr;
extern const struct trace_format format_cloudphysics;
extern const struct trace_format format_fio;
extern const struct trace_format format_blkparse;

/* Ends with NULL. */
extern const struct trace_format *const trace_formats[];

/* 0 or 1 for an operation of the pages format, or -EINVAL. */
int pages_operation(const char *text);

/* Each of these refuses the line in words that name the field as what. */
int parser_number(struct parser *parser, const char *what, const char *text, uint64_t *value);

/* For a number that was read: refuses it if it was rounded, and notes it if it may have been. */
int parser_check_digits(struct parser *parser, const char *what, const char *text, uint64_t value);

/* For a time, which is not used: it may also have a fraction or an exponent, or be a date. */
int parser_check_time(struct parser *parser, const char *what, const char *text);

int parser_check_count(struct parser *parser, const struct fields *fields, uint32_t count,
                       const char *shape);

/* Sets the pages that a range touches. Offset and length each count units of so many bytes. */
int parser_set_range(struct parser *parser, uint64_t offset, uint64_t offset_unit, uint64_t length,
                     uint64_t length_unit, struct trace_request *request);

/* Extends the key of a disk, which starts as 0, by a part of its name. */
uint64_t disk_key(uint64_t key, const char *text, bool any_case);

#endif
