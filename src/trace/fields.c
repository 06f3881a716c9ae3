#include "config.h"

#include "trace/fields.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/parse.h"

static inline bool is_no_break_space(const char *text)
{
    return text[0] == '\xc2' && text[1] == '\xa0';
}

/* Skips spaces, the no-break ones of UTF-8 included. */
static inline char *skip_spaces(char *text)
{
    while (*text == ' ' || is_no_break_space(text)) {
        text += *text == ' ' ? 1 : 2;
    }
    return text;
}

/* Skips tabs too. */
static inline char *skip_blanks(char *text)
{
    while (*(text = skip_spaces(text)) == '\t') {
        text++;
    }
    return text;
}

static bool is_delimiter(char byte)
{
    return byte == ',' || byte == ';' || byte == '\t';
}

/* A spreadsheet writes #N/A, #REF! and the like for a value that it lacks: those are mistakes. */
__attribute__((cold)) static bool is_spreadsheet_error(const char *text)
{
    static const char *const errors[] = {"#N/A",   "#REF!", "#VALUE!", "#DIV/0!",
                                         "#NAME?", "#NUM!", "#NULL!"};

    for (size_t i = 0; i < sizeof errors / sizeof *errors; i++) {
        if (strncmp(text, errors[i], strlen(errors[i])) == 0) {
            return true;
        }
    }
    return false;
}

static inline bool is_comment(const char *text)
{
    return *text == '#' && !is_spreadsheet_error(text);
}

/* False for the bytes that may end a field without quotes. */
static inline bool is_plain(char byte)
{
    static const bool ends[UINT8_MAX + 1] = {
        ['\0'] = true, ['\t'] = true, [' '] = true, [','] = true, [';'] = true, [0xc2] = true,
    };

    return !ends[(uint8_t)byte];
}

/* Where a field's text ends, and where the line goes on; NULL for an open quote. */
static char *scan_field(char **start, char **rest)
{
    char *end = *start;

    if (**start == '"') {
        /* A doubled quote stands for one. No number has any, so it can stay as it is. */
        while ((end = strchr(end + 1, '"')) != NULL && end[1] == '"') {
            end++;
        }
        if (end == NULL) {
            return NULL;
        }
        *rest = end + 1;
        for (*start = skip_spaces(*start + 1); end > *start && end[-1] == ' ';) {
            end--;
        }
        return end;
    }
    while (is_plain(*end) || (*end == '\xc2' && !is_no_break_space(end))) {
        end++;
    }
    return *rest = end;
}

/* Blanks of both kinds may surround a comma or a semicolon. */
static char *skip_separator(char *text, bool *delimited)
{
    /* Nearly every separator is one comma or some spaces. */
    if (*text == ',' && is_plain(text[1])) {
        *delimited = true;
        return text + 1;
    }
    while (*text == ' ') {
        text++;
    }
    if (is_plain(*text) || *text == '\0') {
        return text;
    }
    text = skip_spaces(text);
    *delimited |= is_delimiter(*text);
    text = skip_blanks(text);
    return *text == ',' || *text == ';' ? skip_blanks(text + 1) : text;
}

bool fields_split(char *line, struct fields *fields)
{
    char *next = skip_blanks(line);

    fields->count = 0;
    fields->delimited = false;
    for (uint32_t index = 0; *next != '\0' && !is_comment(next); index++) {
        char *start = next;
        char *const end = scan_field(&start, &next);

        if (end == NULL) {
            return false;
        }
        if (index == 0 && is_comment(start)) {
            break;
        }
        next = skip_separator(next, &fields->delimited);
        *end = '\0';
        if (index < FIELDS_MAX) {
            fields->text[index] = start;
        }
        fields->count = *start != '\0' ? index + 1 : fields->count;
    }
    return true;
}

/* D[.DDD]E+NN */
struct scientific {
    const char *fraction;
    size_t decimals;
    uint64_t exponent;
};

static bool split_scientific(const char *text, struct scientific *number)
{
    if (!is_digit(*text)) {
        return false;
    }
    number->fraction = text + 1 + (text[1] == '.');
    number->decimals = text[1] == '.' ? strspn(number->fraction, "0123456789") : 0;

    const char *const mark = number->fraction + number->decimals;
    return (*mark == 'E' || *mark == 'e') && mark[1] == '+' &&
           parse_integer(mark + 2, 10, &number->exponent) == 0;
}

static int read_scientific(char lead, const struct scientific *number, uint64_t *value)
{
    char digits[32] = {lead};

    if (number->exponent + 1 >= sizeof digits) {
        return -ERANGE;
    }
    const size_t places = (size_t)number->exponent;
    if (places < number->decimals &&
        strspn(number->fraction + places, "0") < number->decimals - places) {
        return -EINVAL;
    }
    memset(digits + 1, '0', places);
    memcpy(digits + 1, number->fraction, places < number->decimals ? places : number->decimals);
    return parse_integer(digits, 10, value);
}

bool field_lacks_digits(const char *text)
{
    struct scientific number;

    return split_scientific(text, &number) && number.decimals < number.exponent;
}

__attribute__((cold, noinline)) static int read_unusual_number(const char *text, uint64_t *value)
{
    const char *const point = strchr(text, '.');
    struct scientific number;
    char digits[32];

    if (split_scientific(text, &number)) {
        return read_scientific(*text, &number, value);
    }
    if (point == NULL) {
        return parse_integer(text, 10, value);
    }
    /* Three zeros could be a thousand, as some countries write it. */
    if ((strcmp(point, ".0") != 0 && strcmp(point, ".00") != 0) ||
        point - text >= (long)sizeof digits) {
        return -EINVAL;
    }
    snprintf(digits, sizeof digits, "%.*s", (int)(point - text), text);
    return parse_integer(digits, 10, value);
}

int field_number(const char *text, uint64_t *value)
{
    const size_t safe_digits = 18; /* cannot overflow */
    uint64_t number = 0;
    size_t length = 0;

    for (uint64_t digit; (digit = (uint8_t)text[length] - (uint64_t)'0') < 10; length++) {
        number = 10 * number + digit;
    }
    *value = number;
    return length > 0 && length <= safe_digits && text[length] == '\0'
               ? 0
               : read_unusual_number(text, value);
}

bool field_is_number(const char *text)
{
    uint64_t number = 0;

    return field_number(text, &number) != -EINVAL;
}

bool field_is(const char *text, const char *word)
{
    /* Most words differ in their first letter, which spares the call. */
    return (*text | 0x20) == (*word | 0x20) && strcasecmp(text, word) == 0;
}

int field_direction(const char *text)
{
    if (field_is(text, "read") || field_is(text, "r")) {
        return 0;
    }
    return field_is(text, "write") || field_is(text, "w") ? 1 : -EINVAL;
}
