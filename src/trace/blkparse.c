/*
 * blkparse's default output: MAJOR,MINOR CPU SEQUENCE TIME PID ACTION RWBS, then for most actions
 * SECTOR + COUNT and a process name, and a summary at the end.
 *
 * A request shows up once for each stage that it passes, and only one stage may count. That is Q,
 * which has the requests as they were made, before merging. blktrace's filter may have left Q out,
 * so events of C and D are held back until a Q has come, or so many that none will.
 */
#include "config.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"
#include "trace/format.h"

/* Far more than are in flight when a trace begins. */
#define MAX_HELD 65536

/* From the worst to count to the best. A requeued request is issued twice, but completes once. */
enum stage {
    OTHER,
    ISSUED,
    COMPLETED,
    QUEUED
};

/* The fields after the device. */
enum {
    CPU,
    SEQUENCE,
    TIME,
    PID,
    ACTION,
    RWBS,
    SECTOR,
    PLUS,
    COUNT
};

struct event {
    struct trace_request request;
    enum stage stage;
    bool discards;
};

struct blkparse {
    enum stage best; /* so far */
    bool settled;    /* best is the stage that counts */
    uint32_t held_count;
    uint32_t released;
    struct event held[MAX_HELD];
};

/* The number of fields that the device takes: one if it was quoted, and 0 if there is none. */
static uint32_t read_device(const struct fields *fields, uint64_t *device)
{
    const char *const first = fields->text[0];
    const char *const comma = strchr(first, ',');
    uint64_t major = 0;
    uint64_t minor = 0;

    if (!is_digit(*first) || fields->count < 2 ||
        field_number(comma != NULL ? comma + 1 : fields->text[1], &minor) != 0) {
        return 0;
    }
    if (comma != NULL) {
        major = strtoull(first, NULL, 10);
    } else if (field_number(first, &major) != 0) {
        return 0;
    }
    *device = mix_u64(major) + minor;
    return comma != NULL ? 1 : 2;
}

static bool is_action(const char *text)
{
    return text[0] != '\0' && text[1] == '\0'
               ? strchr("ABCDFGIMPQRSTUX", toupper((uint8_t)*text)) != NULL
               : field_is(text, "UT");
}

static bool is_input_note(const struct fields *fields)
{
    return fields->count >= 4 && field_is(fields->text[0], "input") &&
           field_is(fields->text[1], "file") && field_is(fields->text[fields->count - 1], "added");
}

static bool is_summary(const struct fields *fields)
{
    static const char *const labels[][2] = {
        {"reads", "queued:"},    {"read", "dispatches:"}, {"reads", "requeued:"},
        {"reads", "completed:"}, {"read", "merges:"},     {"read", "depth:"},
        {"pc", "read"},          {"io", "unplugs:"},      {"allocation", "wait:"},
        {"dispatch", "wait:"},   {"completion", "wait:"}, {"throughput", "(r/w):"},
        {"total", "("},          {"events", "("},         {"skips:", ""},
    };

    if (fields->count < 2) {
        return false;
    }
    for (size_t i = 0; i < LENGTH(labels); i++) {
        if (field_is(fields->text[0], labels[i][0]) &&
            strncasecmp(fields->text[1], labels[i][1], strlen(labels[i][1])) == 0) {
            return true;
        }
    }
    /* The titles of its parts: "CPU0 (sda):", and with -s "fio (1234)" or "fio (1234, ...)". */
    const char *const last = fields->text[fields->count - 1];
    const char *const end = last + (*last == '(' ? 1 + strspn(last + 1, "0123456789") : 0);

    return (strncasecmp(fields->text[0], "cpu", 3) == 0 && *fields->text[1] == '(') ||
           field_is(end, ")") || field_is(last, "...)") || is_input_note(fields);
}

static enum likeness recognise(const struct fields *fields)
{
    uint64_t device = 0;
    const uint32_t start = read_device(fields, &device);

    if (start == 0 || fields->count <= start + RWBS) {
        return is_input_note(fields) ? CERTAIN : UNLIKE;
    }
    return is_action(fields->text[start + ACTION]) ? CERTAIN : SIMILAR;
}

static enum stage stage_of(const char *action)
{
    const int letter = toupper((uint8_t)*action);

    return letter == 'Q' ? QUEUED : letter == 'C' ? COMPLETED : letter == 'D' ? ISSUED : OTHER;
}

static bool is_bracketed(const char *text)
{
    return *text == '[' || *text == '(';
}

enum {
    MALFORMED = 1,
    READS = 2,
    WRITES = 4,
    DISCARDS = 8
};

/* What the letters of an RWBS field say, as a set. */
static unsigned meanings_of(const char *flags)
{
    unsigned meanings = *flags == '\0' ? MALFORMED : 0;

    for (; *flags != '\0'; flags++) {
        const int letter = toupper((uint8_t)*flags);

        meanings |= letter == 'R'                        ? READS
                    : letter == 'W'                      ? WRITES
                    : letter == 'D'                      ? DISCARDS
                    : strchr("NFASMBEU", letter) == NULL ? MALFORMED
                                                         : 0;
    }
    return meanings;
}

/* Reads RWBS and what follows it. There are count fields in text. */
static int parse_transfer(struct parser *parser, const char *const *text, uint32_t count,
                          struct event *event)
{
    const char *const flags = text[RWBS];
    const unsigned meanings = meanings_of(flags);
    uint64_t sector = 0;
    uint64_t sectors = 0;

    if ((meanings & MALFORMED) != 0) {
        return REFUSE(parser, "\"%.40s\" is no RWBS field, such as R, WS or FN", flags);
    }
    /* A flush has no range, and a SCSI command that was passed through only a size. */
    if ((count > SECTOR && is_bracketed(text[SECTOR])) ||
        (count > PLUS && is_bracketed(text[PLUS]) && field_is_number(text[SECTOR]))) {
        return 0;
    }
    if (count <= COUNT || strcmp(text[PLUS], "+") != 0) {
        return REFUSE(parser, "lacks SECTOR + COUNT after %.40s %.40s", text[ACTION], flags);
    }
    if (parser_number(parser, "sector", text[SECTOR], &sector) != 0 ||
        parser_number(parser, "count", text[COUNT], &sectors) != 0) {
        return -EINVAL;
    }
    if ((meanings & DISCARDS) != 0 || meanings == 0) {
        event->discards = sectors > 0;
        return 0;
    }
    event->request.write = (meanings & WRITES) != 0;
    return parser_set_range(parser, sector, SECTOR_BYTES, sectors, SECTOR_BYTES, &event->request);
}

static void count_event(struct parser *parser, const struct event *event,
                        struct trace_request *request)
{
    const struct blkparse *const state = parser->state;

    if (event->stage == state->best) {
        parser->left_out += event->discards;
        *request = event->request;
    }
}

static void take_event(struct parser *parser, const struct event *event,
                       struct trace_request *request)
{
    struct blkparse *const state = parser->state;

    if (!state->settled) {
        state->best = event->stage > state->best ? event->stage : state->best;
        if (event->stage != QUEUED) {
            state->held[state->held_count++] = *event;
            state->settled = state->held_count == MAX_HELD;
            return;
        }
        state->settled = true;
    }
    count_event(parser, event, request);
}

static int parse(struct parser *parser, const struct fields *fields, struct trace_request *request)
{
    struct event event = {0};
    const uint32_t start = read_device(fields, &event.request.disk);
    const char *const *const text = fields->text + start;
    const uint32_t count = fields->count - start;
    uint64_t unused = 0;

    if (start == 0 || count <= RWBS) {
        return is_summary(fields)
                   ? 0
                   : REFUSE(parser, "is neither part of the summary nor an event, %s",
                            format_blkparse.shape);
    }
    if (parser_number(parser, "CPU", text[CPU], &unused) != 0 ||
        parser_check_time(parser, "time", text[TIME]) != 0 ||
        parser_number(parser, "PID", text[PID], &unused) != 0) {
        return -EINVAL;
    }
    if (!is_action(text[ACTION])) {
        /* A scheduler's message may have the two numbers of a control group before its "m". */
        return count > SECTOR && field_is(text[SECTOR], "m")
                   ? 0
                   : REFUSE(parser, "\"%.40s\" is no action, such as Q, D or C", text[ACTION]);
    }
    if ((event.stage = stage_of(text[ACTION])) == OTHER) {
        return 0;
    }
    const int error = parse_transfer(parser, text, count, &event);
    if (error == 0) {
        take_event(parser, &event, request);
    }
    return error;
}

static bool release(struct parser *parser, bool at_end, struct trace_request *request)
{
    struct blkparse *const state = parser->state;

    if ((!state->settled && !at_end) || state->released == state->held_count) {
        return false;
    }
    count_event(parser, &state->held[state->released++], request);
    return true;
}

const struct trace_format format_blkparse = {
    .name = "blkparse",
    .shape = "MAJOR,MINOR CPU SEQUENCE TIME PID ACTION RWBS SECTOR + COUNT [PROCESS]",
    .state_bytes = sizeof(struct blkparse),
    .recognise = recognise,
    .parse = parse,
    .release = release,
};
