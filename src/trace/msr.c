/* The block traces of Microsoft Research Cambridge. Offsets and sizes are in bytes. */
#include "config.h"

#include <errno.h>

#include "trace/format.h"

enum {
    TIMESTAMP,
    HOSTNAME,
    DISK_NUMBER,
    TYPE,
    OFFSET,
    SIZE,
    RESPONSE_TIME,
    COLUMNS
};

static enum likeness recognise(const struct fields *fields)
{
    if (fields->count <= SIZE) {
        return UNLIKE;
    }
    const bool typed = field_direction(fields->text[TYPE]) >= 0;
    const int numbers = field_is_number(fields->text[DISK_NUMBER]) +
                        field_is_number(fields->text[OFFSET]) + field_is_number(fields->text[SIZE]);

    if (typed && numbers == 3 && fields->count == COLUMNS) {
        return CERTAIN;
    }
    return (typed ? numbers >= 2 : numbers == 3 && fields->count == COLUMNS) ? SIMILAR : UNLIKE;
}

static int parse(struct parser *parser, const struct fields *fields, struct trace_request *request)
{
    const char *const *const text = fields->text;
    uint64_t disk = 0;
    uint64_t offset = 0;
    uint64_t size = 0;

    if (parser_check_count(parser, fields, COLUMNS, format_msr.shape) != 0 ||
        parser_check_time(parser, "timestamp", text[TIMESTAMP]) != 0 ||
        parser_number(parser, "disk number", text[DISK_NUMBER], &disk) != 0 ||
        parser_number(parser, "offset", text[OFFSET], &offset) != 0 ||
        parser_number(parser, "size", text[SIZE], &size) != 0 ||
        parser_check_time(parser, "response time", text[RESPONSE_TIME]) != 0) {
        return -EINVAL;
    }
    const int direction = field_direction(text[TYPE]);
    if (direction < 0) {
        return REFUSE(parser, "type \"%.40s\" is neither Read nor Write", text[TYPE]);
    }
    if (*text[HOSTNAME] == '\0' || *text[HOSTNAME] == '#') {
        return REFUSE(parser, "\"%.40s\" is not a host name", text[HOSTNAME]);
    }
    request->disk = disk_key(disk, text[HOSTNAME], true);
    request->write = direction == 1;
    return parser_set_range(parser, offset, 1, size, 1, request);
}

const struct trace_format format_msr = {
    .name = "msr",
    .shape = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
    .columns = {"timestamp", "hostname", "disknumber", "type", "offset", "size", "responsetime"},
    .needed = 1U << HOSTNAME | 1U << DISK_NUMBER | 1U << TYPE | 1U << OFFSET | 1U << SIZE,
    .recognise = recognise,
    .parse = parse,
};
