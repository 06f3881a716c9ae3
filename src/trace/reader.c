#include "config.h"

#include "trace/reader.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "trace/fields.h"
#include "trace/lines.h"

/* Lines of title and column names that may stand above the first record. */
#define MAX_HEADINGS 8

const char *const trace_format_names[] = {"pages", NULL};

struct trace_reader {
    struct lines *lines;
    const struct logger *logger;
    bool has_records;
    bool has_operations; /* the latest record had one */
    uint32_t headings;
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

static int parse_record(const struct lines *lines, const struct fields *fields,
                        struct trace_access *access, struct failure *failure)
{
    if (fields->count > 2) {
        return lines_fail(lines, failure, "has %" PRIu32 " fields; expected PAGE or OP,PAGE",
                          fields->count);
    }
    const char *const page = fields->text[fields->count - 1];
    const int operation = fields->count == 2 ? operation_of(fields->text[0]) : 0;
    const int error = field_number(page, &access->page);

    if (operation < 0) {
        return lines_fail(lines, failure, "\"%.40s\" is no operation; use 0 or r, and 1 or w",
                          fields->text[0]);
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

    if (fields->count > 2) {
        return !starts_like_number || (!fields->delimited && !isdigit((uint8_t)*fields->text[1]));
    }
    if (starts_like_number || operation_of(first) >= 0) {
        return false;
    }
    return fields->count == 1 || field_number(fields->text[1], &number) == -EINVAL ||
           (!fields->delimited && strlen(first) > 1);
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
        if (reader->has_records || reader->headings == MAX_HEADINGS || !is_heading(&fields)) {
            if (reader->has_operations && fields.count == 1 && fields.delimited &&
                isdigit((uint8_t)*fields.text[0]) && operation_of(fields.text[0]) >= 0) {
                return lines_fail(reader->lines, failure, "has no page number after its operation");
            }
            reader->has_operations = fields.count == 2;
            result = parse_record(reader->lines, &fields, access, failure);
            return result != 0 ? result : 1;
        }
        reader->headings++;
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
