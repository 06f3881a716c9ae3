#include "config.h"

#include "trace/reader.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"
#include "trace/fields.h"
#include "trace/lines.h"

/* Lines of title and column names that may stand above the first record. */
#define MAX_HEADINGS 8

const char *const trace_format_names[] = {"pages", NULL};

/* Where a record has its operation and its page; count is 0 unless a heading has named both. */
struct columns {
    uint32_t count;
    uint32_t operation;
    uint32_t page;
};

struct trace_reader {
    struct lines *lines;
    const struct logger *logger;
    bool has_records;
    bool has_operations; /* the latest record had one */
    uint32_t headings;
    struct columns columns;
    uint64_t last_heading; /* its line */
};

int trace_open(const char *path, const struct logger *logger, struct trace_reader **opened,
               struct failure *failure)
{
    struct trace_reader *const reader = calloc(1, sizeof *reader);
    const int error = reader != NULL ? lines_open(path, &reader->lines, failure)
                                     : FAIL(failure, -ENOMEM, "out of memory");

    if (error != 0) {
        free(reader);
        return error;
    }
    reader->logger = logger;
    *opened = reader;
    return 0;
}

void trace_close(struct trace_reader *reader)
{
    if (reader != NULL) {
        lines_close(reader->lines);
        free(reader);
    }
}

/* 0 for a read, 1 for a write, or -EINVAL. */
static int operation_of(const char *text)
{
    uint64_t number = 0;

    if (field_number(text, &number) == 0) {
        return number <= 1 ? (int)number : -EINVAL;
    }
    if (strcasecmp(text, "r") == 0 || strcasecmp(text, "read") == 0) {
        return 0;
    }
    return strcasecmp(text, "w") == 0 || strcasecmp(text, "write") == 0 ? 1 : -EINVAL;
}

static int parse_record(struct trace_reader *reader, const struct fields *fields,
                        struct trace_access *access, struct failure *failure)
{
    const struct lines *const lines = reader->lines;
    const struct columns *const named = &reader->columns;
    const struct columns columns = named->count > 2 || named->page < named->operation
                                       ? *named
                                       : (struct columns){2, 0, fields->count - 1};

    if (fields->count > columns.count ||
        fields->count <= max_u64(columns.page, columns.operation)) {
        return lines_fail(lines, failure, "has %" PRIu32 " fields; expected %s", fields->count,
                          named->count > 0 ? "the heading's columns" : "PAGE or OP,PAGE");
    }
    const char *const page = fields->text[columns.page];
    const char *const action = fields->count > 1 ? fields->text[columns.operation] : "r";
    const int operation = operation_of(action);
    const int error = field_number(page, &access->page);

    if (fields->count == 1 && fields->delimited && reader->has_operations && error == 0 &&
        access->page <= 1) {
        return lines_fail(lines, failure, "has no page number after its operation");
    }
    reader->has_operations = fields->count > 1;
    if (operation < 0) {
        return lines_fail(lines, failure, "\"%.40s\" is no operation; use 0 or r, and 1 or w",
                          action);
    }
    if (error == -EINVAL) {
        return lines_fail(lines, failure, "\"%.40s\" is not a page number", page);
    }
    if (error != 0 || access->page > TRACE_MAX_PAGE) {
        return lines_fail(lines, failure, "page %.40s is too large; the largest is %" PRIu64, page,
                          TRACE_MAX_PAGE);
    }
    access->write = operation == 1;
    return 0;
}

/* A title or a row of column names, as opposed to a record with a mistake in it. */
static bool is_heading(const struct fields *fields)
{
    const char *const first = fields->text[0];
    const bool starts_like_number = strchr("0123456789+-.", *first) != NULL;
    uint64_t number = 0;

    if (fields->count > FIELDS_MAX) {
        return !starts_like_number;
    }
    if (fields->count > 2) {
        if (fields->delimited && operation_of(fields->text[fields->count - 2]) >= 0 &&
            field_number(fields->text[fields->count - 1], &number) != -EINVAL) {
            return false;
        }
        return !starts_like_number || (!fields->delimited && !isdigit((uint8_t)*fields->text[1]));
    }
    if (starts_like_number || operation_of(first) >= 0) {
        return false;
    }
    return fields->count == 1 || field_number(fields->text[1], &number) == -EINVAL ||
           (!fields->delimited && strlen(first) > 1);
}

static struct columns columns_named_in(const struct fields *fields)
{
    struct columns columns = {fields->count, FIELDS_MAX, FIELDS_MAX};

    for (uint32_t i = 0; i < min_u32(fields->count, FIELDS_MAX); i++) {
        columns.operation = strcasecmp(fields->text[i], "op") == 0 ? i : columns.operation;
        columns.page = strcasecmp(fields->text[i], "page") == 0 ? i : columns.page;
    }
    /* Spaces also part the words of a title, or of one column's name. */
    const bool named = (fields->delimited || fields->count == 2) &&
                       max_u64(columns.operation, columns.page) < FIELDS_MAX;
    return named ? columns : (struct columns){0};
}

/* 1 with the next access, 0 at the end, or an error. */
static int read_one(struct trace_reader *reader, struct trace_access *access,
                    struct failure *failure)
{
    struct fields fields;
    char *line = NULL;
    int result = 0;

    while ((result = lines_next(reader->lines, &line, failure)) > 0) {
        if (!fields_split(line, &fields)) {
            return lines_fail(reader->lines, failure, "has a quote that is not closed");
        }
        if (fields.count == 0) {
            continue;
        }
        if (reader->has_records || reader->headings == MAX_HEADINGS ||
            (reader->columns.count > 0 && fields.count >= reader->columns.count) ||
            !is_heading(&fields)) {
            result = parse_record(reader, &fields, access, failure);
            return result != 0 ? result : 1;
        }
        reader->headings++;
        reader->columns = columns_named_in(&fields);
        reader->last_heading = lines_number(reader->lines);
    }
    return result;
}

ssize_t trace_read(struct trace_reader *reader, struct trace_access *accesses, size_t capacity,
                   struct failure *failure)
{
    const char *const name = lines_name(reader->lines);
    size_t count = 0;
    int result = 0;

    while (count < capacity && (result = read_one(reader, &accesses[count], failure)) > 0) {
        if (!reader->has_records && reader->headings > 0) {
            log_message(reader->logger, BC_LOG_INFO,
                        "%s: taking the text up to line %" PRIu64 " as a heading", name,
                        reader->last_heading);
        }
        reader->has_records = true;
        count++;
    }
    if (result == 0 && !reader->has_records) {
        return FAIL(failure, -EINVAL, "%s: has no accesses; a line is PAGE or OP,PAGE", name);
    }
    return result < 0 ? result : (ssize_t)count;
}
