/* The fields of a line, whether commas, semicolons, tabs or spaces part them, quoted or not. */
#ifndef TRACE_FIELDS_H
#define TRACE_FIELDS_H

#include <stdbool.h>
#include <stdint.h>

#define FIELDS_MAX 32

struct fields {
    uint32_t count;               /* without empty ones at the end; may be more than are kept */
    bool delimited;               /* by something other than spaces */
    const char *text[FIELDS_MAX]; /* those from count on are not set */
};

/* Cuts the line up in place. A blank line or a comment (#) has no fields. False for an open quote.
 */
bool fields_split(char *line, struct fields *fields);

/* Like parse_integer, and also takes the "12.0" or "1.2E+01" that a spreadsheet makes of 12. */
int field_number(const char *text, uint64_t *value);

/* True for a number such as 1.2E+03, whose last digits are not written and may have been lost. */
bool field_lacks_digits(const char *text);

/* Also true for a number that is too large. */
bool field_is_number(const char *text);

/* Compares in any letter case. */
bool field_is(const char *text, const char *word);

/* 0 for "r" or "read", 1 for "w" or "write", or -EINVAL. */
int field_direction(const char *text);

static inline bool is_digit(char byte)
{
    return byte >= '0' && byte <= '9';
}

#endif
