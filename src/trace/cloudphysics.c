/* CloudPhysics' traces of virtual SCSI disks. A size is in bytes, and an lbn in sectors. */
#include "config.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

#include "trace/format.h"

enum {
    VERSION_NUMBER,
    TIME,
    OPERATION,
    SIZE,
    BLOCK,
    COLUMNS
};

enum effect {
    UNKNOWN,
    READS,
    WRITES,
    NO_ACCESS
};

/* By SCSI operation code. Most commands have one for each length of their descriptor. */
static const uint8_t effects[UINT8_MAX + 1] = {
    [0x08] = READS,     [0x28] = READS,     [0xa8] = READS,     [0x88] = READS,  /* READ */
    [0x0a] = WRITES,    [0x2a] = WRITES,    [0xaa] = WRITES,    [0x8a] = WRITES, /* WRITE */
    [0x2e] = WRITES,    [0xae] = WRITES,    [0x8e] = WRITES,    /* WRITE AND VERIFY */
    [0x2f] = NO_ACCESS, [0xaf] = NO_ACCESS, [0x8f] = NO_ACCESS, /* VERIFY */
    [0x35] = NO_ACCESS, [0x91] = NO_ACCESS,                     /* SYNCHRONIZE CACHE */
    [0x41] = NO_ACCESS, [0x93] = NO_ACCESS, [0x42] = NO_ACCESS, /* WRITE SAME, UNMAP */
    [0x00] = NO_ACCESS, [0x03] = NO_ACCESS,                     /* TEST UNIT READY, REQUEST SENSE */
    [0x12] = NO_ACCESS, [0xa0] = NO_ACCESS,                     /* INQUIRY, REPORT LUNS */
    [0x1a] = NO_ACCESS, [0x5a] = NO_ACCESS,                     /* MODE SENSE */
    [0x25] = NO_ACCESS, [0x9e] = NO_ACCESS,                     /* READ CAPACITY */
    [0x1b] = NO_ACCESS,                                         /* START STOP UNIT */
};

static enum effect effect_of(const char *text)
{
    const char *const digits = text[0] == '0' && tolower((uint8_t)text[1]) == 'x' ? text + 2 : text;
    const char *end = digits;
    uint64_t decimal = 0;
    int code = 0;

    for (; isxdigit((uint8_t)*end) && end - digits < 2; end++) {
        code = 16 * code + (is_digit(*end) ? *end - '0' : tolower((uint8_t)*end) - 'a' + 10);
    }
    if (end > digits && *end == '\0') {
        return (enum effect)effects[code];
    }
    /* A spreadsheet takes 28 for a decimal number, and may save it as 28.0 or 2.8E+01. */
    return strpbrk(digits, ".+") != NULL && field_number(digits, &decimal) == 0 && decimal < 100
               ? (enum effect)effects[decimal / 10 * 16 + decimal % 10]
               : UNKNOWN;
}

static enum likeness recognise(const struct fields *fields)
{
    uint64_t version = 0;

    if (fields->count != COLUMNS || field_number(fields->text[VERSION_NUMBER], &version) != 0 ||
        !(is_digit(*fields->text[TIME]) ||
          (is_digit(*fields->text[SIZE]) && is_digit(*fields->text[BLOCK])))) {
        return UNLIKE;
    }
    /* Other collections of traces also have five columns of numbers. */
    const enum effect effect = effect_of(fields->text[OPERATION]);
    return (version == 1 || version == 2) && (effect == READS || effect == WRITES) ? CERTAIN
                                                                                   : SIMILAR;
}

static int parse(struct parser *parser, const struct fields *fields, struct trace_request *request)
{
    const char *const *const text = fields->text;
    uint64_t version = 0;
    uint64_t size = 0;
    uint64_t block = 0;

    if (parser_check_count(parser, fields, COLUMNS, format_cloudphysics.shape) != 0 ||
        parser_number(parser, "version", text[VERSION_NUMBER], &version) != 0 ||
        parser_check_time(parser, "time", text[TIME]) != 0 ||
        parser_number(parser, "size", text[SIZE], &size) != 0 ||
        parser_number(parser, "lbn", text[BLOCK], &block) != 0) {
        return -EINVAL;
    }
    const enum effect effect = effect_of(text[OPERATION]);
    if (effect == UNKNOWN) {
        return REFUSE(parser, "op \"%.40s\" is no known SCSI code; 28 is a read, and 2a a write",
                      text[OPERATION]);
    }
    if (effect == NO_ACCESS) {
        parser->left_out += size > 0;
        return 0;
    }
    request->write = effect == WRITES;
    return parser_set_range(parser, block, SECTOR_BYTES, size, 1, request);
}

const struct trace_format format_cloudphysics = {
    .name = "cloudphysics",
    .shape = "version,time,op,size,lbn",
    .columns = {"version", "time", "op", "size", "lbn"},
    .needed = 1U << OPERATION | 1U << SIZE | 1U << BLOCK,
    .recognise = recognise,
    .parse = parse,
};
