/*
 * fio's iolog. In version 2 a line is FILE ACTION or FILE ACTION OFFSET LENGTH, and version 3 puts
 * a timestamp first. Lines are read from the right, since fio leaves blanks in a name as they are.
 */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/util.h"
#include "trace/format.h"

struct fio {
    uint64_t version; /* 0 until it is known */
};

enum effect {
    READS,
    WRITES,
    DISCARDS,
    WAITS,
    MANAGES /* takes no offset or length */
};

static const struct action {
    const char *name;
    enum effect effect;
} actions[] = {
    {"read", READS},     {"write", WRITES},          {"trim", DISCARDS},  {"sync", WAITS},
    {"datasync", WAITS}, {"sync_file_range", WAITS}, {"wait", WAITS},     {"add", MANAGES},
    {"open", MANAGES},   {"close", MANAGES},         {"unlink", MANAGES},
};

static const struct action *action_named(const char *text)
{
    for (size_t i = 0; i < LENGTH(actions); i++) {
        if (field_is(text, actions[i].name)) {
            return &actions[i];
        }
    }
    return NULL;
}

static bool is_version_line(const struct fields *fields)
{
    return fields->count == 4 && field_is(fields->text[3], "iolog") &&
           field_is(fields->text[0], "fio") && field_is(fields->text[1], "version");
}

static enum likeness recognise(const struct fields *fields)
{
    const uint32_t count = fields->count;

    if (is_version_line(fields)) {
        return CERTAIN;
    }
    /* Without that line, the first column could be a time as well as a file's name. */
    if (count >= 4 && action_named(fields->text[count - 3]) != NULL) {
        return field_is_number(fields->text[count - 2]) && field_is_number(fields->text[count - 1])
                   ? AMBIGUOUS
                   : UNLIKE;
    }
    const struct action *const last = count >= 2 ? action_named(fields->text[count - 1]) : NULL;
    return last != NULL && last->effect == MANAGES && strchr(fields->text[count - 2], '/') != NULL
               ? AMBIGUOUS
               : UNLIKE;
}

/* Any line may be one: fio appends to a log that exists. */
static int parse_version(struct parser *parser, const char *text)
{
    struct fio *const fio = parser->state;

    return field_number(text, &fio->version) == 0 && (fio->version == 2 || fio->version == 3)
               ? 0
               : REFUSE(parser, "version %.40s of the iolog is unknown; use 2 or 3", text);
}

/* The fields before the action: a timestamp in version 3, and the file's name. */
static int parse_file(struct parser *parser, const struct fields *fields, uint32_t count,
                      struct trace_request *request)
{
    struct fio *const fio = parser->state;

    if (fio->version == 0) {
        fio->version = count > 1 && field_is_number(fields->text[0]) ? 3 : 2;
    }
    const uint32_t first = fio->version == 3;
    if (count <= first || *fields->text[first] == '\0' || *fields->text[first] == '#') {
        return REFUSE(parser, "lacks %s before its action",
                      first > 0 ? "a timestamp or a file name" : "a file name");
    }
    if (first == 0 && count > 1 && field_is_number(fields->text[0])) {
        return REFUSE(parser, "has a timestamp, which only version 3 of the iolog has");
    }
    for (uint32_t i = first; i < count; i++) {
        request->disk = disk_key(request->disk, fields->text[i], false);
    }
    return first > 0 ? parser_check_time(parser, "timestamp", fields->text[0]) : 0;
}

static int parse_transfer(struct parser *parser, const struct fields *fields,
                          struct trace_request *request)
{
    const char *const *const text = fields->text + fields->count - 3;
    const struct action *const action = action_named(text[0]);
    uint64_t offset = 0;
    uint64_t length = 0;

    if (action == NULL && field_is(text[1], "offset") && field_is(text[2], "length")) {
        return 0; /* column names, below the version */
    }
    if (action == NULL || action->effect == MANAGES) {
        return REFUSE(parser, "\"%.40s\" is no action with an offset and a length; expected %s",
                      text[0], format_fio.shape);
    }
    if (parse_file(parser, fields, fields->count - 3, request) != 0) {
        return -EINVAL;
    }
    /* fio logs the offset of a sync as whatever its last request left there, even -1. */
    if (action->effect == WAITS && field_is_number(text[1]) && field_is_number(text[2])) {
        return 0;
    }
    if (parser_number(parser, "offset", text[1], &offset) != 0 ||
        parser_number(parser, "length", text[2], &length) != 0) {
        return -EINVAL;
    }
    if (action->effect == DISCARDS) {
        parser->left_out += length > 0;
        return 0;
    }
    request->write = action->effect == WRITES;
    return parser_set_range(parser, offset, 1, length, 1, request);
}

static int parse(struct parser *parser, const struct fields *fields, struct trace_request *request)
{
    const char *const last = fields->text[fields->count - 1];
    const struct action *const action = is_digit(*last) ? NULL : action_named(last);

    if (action != NULL) {
        return action->effect == MANAGES || action->effect == WAITS
                   ? parse_file(parser, fields, fields->count - 1, request)
                   : REFUSE(parser, "%s lacks its offset and length", action->name);
    }
    if (fields->count < 4) {
        return parser_check_count(parser, fields, 4, format_fio.shape);
    }
    return !is_digit(*last) && is_version_line(fields) ? parse_version(parser, fields->text[2])
                                                       : parse_transfer(parser, fields, request);
}

const struct trace_format format_fio = {
    .name = "fio",
    .shape = "[TIME] FILE read|write|trim|sync OFFSET LENGTH or [TIME] FILE add|open|close",
    .state_bytes = sizeof(struct fio),
    .recognise = recognise,
    .parse = parse,
};
