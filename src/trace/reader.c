#include "config.h"

#include "trace/reader.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "trace/detect.h"
#include "trace/disks.h"

struct trace_reader {
    struct lines *lines;
    const struct logger *logger;
    struct detection detection;
    struct parser parser;
    struct disks disks;
    struct trace_request request; /* what is left of the latest */
    bool has_read_all;            /* of the lines */
    bool has_summed_up;
    char cell[LINES_MAX_LENGTH + 1];
};

int trace_open(const char *path, const struct trace_format *format, const struct logger *logger,
               struct trace_reader **opened, struct failure *failure)
{
    struct trace_reader *const reader = calloc(1, sizeof *reader);
    const int error = reader != NULL ? lines_open(path, &reader->lines, failure)
                                     : FAIL(failure, -ENOMEM, "out of memory");

    if (error != 0) {
        free(reader);
        return error;
    }
    reader->logger = logger;
    reader->detection.chosen = format;
    reader->parser.lines = reader->lines;
    *opened = reader;
    return 0;
}

void trace_close(struct trace_reader *reader)
{
    if (reader != NULL) {
        lines_close(reader->lines);
        disks_destroy(&reader->disks);
        free(reader->parser.state);
        free(reader);
    }
}

const char *trace_name(const struct trace_reader *reader)
{
    return lines_name(reader->lines);
}

double trace_share_read(const struct trace_reader *reader)
{
    return lines_share_read(reader->lines);
}

/*
 * A spreadsheet keeps a line of words in one cell, and quotes it. Two numbers in a cell are left
 * alone: "1 234" may be a thousand. The comma in a device's number makes two cells of an event.
 */
static void unwrap_cell(struct trace_reader *reader, struct fields *fields)
{
    struct fields inner;

    if (fields->count == 1 && strpbrk(fields->text[0], " \t,;") != NULL) {
        snprintf(reader->cell, sizeof reader->cell, "%s", fields->text[0]);
        if (fields_split(reader->cell, &inner) &&
            (inner.count > 2 || (inner.count == 2 && !is_digit(*inner.text[0])))) {
            *fields = inner;
        }
    } else if (fields->count == 2 && is_digit(*fields->text[1]) &&
               strchr(fields->text[1], ' ') != NULL) {
        snprintf(reader->cell, sizeof reader->cell, "%s,%s", fields->text[0], fields->text[1]);
        if (fields_split(reader->cell, &inner) && inner.count <= FIELDS_MAX &&
            format_blkparse.recognise(&inner) == CERTAIN) {
            *fields = inner;
        }
    }
}

static int parse_record(struct trace_reader *reader, struct fields *fields)
{
    const struct detection *const detection = &reader->detection;
    struct parser *const parser = &reader->parser;

    if (detection->layout.format != NULL && layout_apply(&detection->layout, parser, fields) != 0) {
        return -EINVAL;
    }
    if (fields->count > FIELDS_MAX) {
        /* Only blkparse ends a line with text of any length, which is not used. */
        if (detection->format != &format_blkparse) {
            return parser_check_count(parser, fields, 0, detection->format->shape);
        }
        fields->count = FIELDS_MAX;
    }
    return detection->format->parse(parser, fields, &reader->request);
}

/* Takes the lines up to and including the first record. */
static int parse_opening(struct trace_reader *reader, struct fields *fields)
{
    struct detection *const detection = &reader->detection;
    struct parser *const parser = &reader->parser;
    int error = detect_line(detection, parser, fields);

    if (error != 0 || detection->format == NULL) {
        return error;
    }
    if ((parser->state = calloc(1, detection->format->state_bytes + 1)) == NULL) {
        return FAIL(parser->failure, -ENOMEM, "out of memory");
    }
    error = detect_confirm(detection, parser, parse_record(reader, fields));
    if (error == 0 && detection->last_title > 0) {
        log_message(reader->logger, BC_LOG_INFO,
                    "%s: taking the text up to line %" PRIu64 " as a heading", trace_name(reader),
                    detection->last_title);
    }
    return error;
}

/* The traces of the LIRS paper, which are lists of pages, have such lines between their phases. */
static bool is_marker(const struct trace_format *format, const struct fields *fields)
{
    return fields->count == 1 && *fields->text[0] == '*' && fields->text[0][1] == '\0' &&
           (format == NULL || format == &format_pages);
}

static int parse_line(struct trace_reader *reader)
{
    const struct trace_format *const format = reader->detection.format;
    struct fields fields;
    char *line = NULL;
    const int result = lines_next(reader->lines, &line, reader->parser.failure);

    if (result <= 0) {
        reader->has_read_all = result == 0;
        return result;
    }
    if (!fields_split(line, &fields)) {
        return REFUSE(&reader->parser, "has a quote that is not closed");
    }
    if (format != &format_pages) {
        unwrap_cell(reader, &fields);
    }
    if (fields.count == 0 || is_marker(format, &fields)) {
        return 0;
    }
    return format != NULL ? parse_record(reader, &fields) : parse_opening(reader, &fields);
}

/* 1 with the next request that moves data, 0 at the end, or an error. */
static int next_request(struct trace_reader *reader)
{
    struct trace_request *const request = &reader->request;
    int error = 0;

    while (error == 0 && request->pages == 0) {
        const struct trace_format *const format = reader->detection.format;

        *request = (struct trace_request){0};
        if (format == NULL || format->release == NULL ||
            !format->release(&reader->parser, reader->has_read_all, request)) {
            if (reader->has_read_all) {
                return 0;
            }
            error = parse_line(reader);
        }
    }
    error = error != 0 ? error : disks_place(&reader->disks, &reader->parser, request);
    return error != 0 ? error : 1;
}

static int sum_up(struct trace_reader *reader, struct failure *failure)
{
    const struct detection *const detection = &reader->detection;
    const struct trace_format *const format =
        detection->format != NULL ? detection->format : detection->chosen;
    const char *const name = trace_name(reader);

    if (reader->disks.count == 0) {
        return format != NULL ? FAIL(failure, -EINVAL, "%s: has no accesses; a line is %s", name,
                                     format->shape)
                              : FAIL(failure, -EINVAL,
                                     "%s: has no accesses in any format that --format takes", name);
    }
    const char *const flaw = format->judge != NULL ? format->judge(&reader->parser) : NULL;
    if (flaw != NULL) {
        return FAIL(failure, -EINVAL, "%s: %s", name, flaw);
    }
    if (!reader->has_summed_up && reader->parser.left_out > 0) {
        log_message(reader->logger, BC_LOG_INFO,
                    "%s: discards and other requests that neither read nor write: %" PRIu64
                    " left out",
                    name, reader->parser.left_out);
    }
    if (!reader->has_summed_up && reader->parser.first_inexact > 0) {
        log_message(reader->logger, BC_LOG_INFO,
                    "%s: taking numbers with an exponent as exact, though they may have been "
                    "rounded; the first is on line %" PRIu64,
                    name, reader->parser.first_inexact);
    }
    if (!reader->has_summed_up && reader->disks.count > 1) {
        log_message(reader->logger, BC_LOG_INFO,
                    "%s: its %" PRIu32 " disks or files share the cache", name,
                    reader->disks.count);
    }
    reader->has_summed_up = true;
    return 0;
}

ssize_t trace_read(struct trace_reader *reader, struct trace_access *accesses, size_t capacity,
                   struct failure *failure)
{
    struct trace_request *const request = &reader->request;
    size_t count = 0;
    int result = 1;

    reader->parser.failure = failure;
    while (count < capacity && (request->pages > 0 || (result = next_request(reader)) > 0)) {
        accesses[count++] = (struct trace_access){request->first++, request->write};
        request->pages--;
    }
    result = result == 0 ? sum_up(reader, failure) : result;
    return result < 0 ? result : (ssize_t)count;
}
