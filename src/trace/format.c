#include "config.h"

#include "trace/format.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/util.h"

int parser_check_digits(struct parser *parser, const char *what, const char *text, uint64_t value)
{
    /* A spreadsheet does this unasked to every number of twelve digits or more. */
    const uint64_t always_rounded = UINT64_C(100000000000);

    if (!field_lacks_digits(text)) {
        return 0;
    }
    if (value >= always_rounded) {
        return REFUSE(parser, "%s %.40s has lost its last digits; save the column as whole numbers",
                      what, text);
    }
    if (parser->first_inexact == 0) {
        parser->first_inexact = lines_number(parser->lines);
    }
    return 0;
}

int parser_number(struct parser *parser, const char *what, const char *text, uint64_t *value)
{
    const int error = field_number(text, value);

    if (error == -ERANGE) {
        return REFUSE(parser, "%s %.40s is too large", what, text);
    }
    return error != 0 ? REFUSE(parser, "%s \"%.40s\" is not a whole number", what, text)
                      : parser_check_digits(parser, what, text, *value);
}

int parser_check_time(struct parser *parser, const char *what, const char *text)
{
    const char *end = text;
    uint64_t number = 0;

    while (is_digit(*end) || *end == '.') {
        end++;
    }
    if (!is_digit(*text) || (*end != '\0' && end[strspn(end, "0123456789.,:/+- eEtTzZ")] != '\0')) {
        return REFUSE(parser, "%s \"%.40s\" is not a time", what, text);
    }
    /* No shorter number can overflow. */
    return end - text > 18 && field_is_number(text) ? parser_number(parser, what, text, &number)
                                                    : 0;
}

int parser_check_count(struct parser *parser, const struct fields *fields, uint32_t count,
                       const char *shape)
{
    return fields->count == count
               ? 0
               : REFUSE(parser, "has %" PRIu32 " fields; expected %s", fields->count, shape);
}

int parser_set_range(struct parser *parser, uint64_t offset, uint64_t offset_unit, uint64_t length,
                     uint64_t length_unit, struct trace_request *request)
{
    const uint64_t end = (TRACE_MAX_PAGE + 1) * PAGE_BYTES;
    uint64_t start = 0;
    uint64_t bytes = 0;

    if (__builtin_mul_overflow(length, length_unit, &bytes) || bytes > TRACE_MAX_REQUEST_BYTES) {
        return REFUSE(parser, "a request of %" PRIu64 " %s is over the limit of 1 GiB", length,
                      length_unit == 1 ? "bytes" : "sectors");
    }
    if (__builtin_mul_overflow(offset, offset_unit, &start) || start > end - bytes) {
        return REFUSE(parser, "%s %" PRIu64 " is too large; a request must end by byte %" PRIu64,
                      offset_unit == 1 ? "offset" : "sector", offset, end);
    }
    request->first = start / PAGE_BYTES;
    request->pages = bytes > 0 ? (uint32_t)(pages_covering(start + bytes) - request->first) : 0;
    return 0;
}

/* FNV-1a's step. Among as many disks as a trace may have, equal keys are a 1 in 10^10 chance. */
uint64_t disk_key(uint64_t key, const char *text, bool any_case)
{
    for (key = mix_u64(key + 1); *text != '\0'; text++) {
        const int byte = (uint8_t)*text;

        key = (key ^ (uint64_t)(any_case ? tolower(byte) : byte)) * UINT64_C(0x100000001b3);
    }
    return key;
}
