#include "config.h"

#include "trace/fields.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/parse.h"

/* Skips spaces, the no-break ones of UTF-8 included. */
static char *skip_spaces(char *text)
{
    while (*text == ' ' || (text[0] == '\xc2' && text[1] == '\xa0')) {
        text += *text == ' ' ? 1 : 2;
    }
    return text;
}

static bool is_delimiter(char byte)
{
    return byte == ',' || byte == ';' || byte == '\t';
}

/* A spreadsheet writes #N/A, #REF! and the like for a value that it lacks: those are mistakes. */
static bool is_comment(const char *text)
{
    static const char *const errors[] = {"#N/A",   "#REF!", "#VALUE!", "#DIV/0!",
                                         "#NAME?", "#NUM!", "#NULL!"};

    for (size_t i = 0; *text == '#' && i < sizeof errors / sizeof *errors; i++) {
        if (strncmp(text, errors[i], strlen(errors[i])) == 0) {
            return false;
        }
    }
    return *text == '#';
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
    while (*end != '\0' && !is_delimiter(*end) && skip_spaces(end) == end) {
        end++;
    }
    return *rest = end;
}

bool fields_split(char *line, struct fields *fields)
{
    char *next = skip_spaces(line + strspn(line, " \t"));

    *fields = (struct fields){0};
    for (uint32_t index = 0; *next != '\0' && !is_comment(next); index++) {
        char *start = next;
        char *const end = scan_field(&start, &next);

        if (end == NULL) {
            return false;
        }
        if (index == 0 && is_comment(start)) {
            break;
        }
        /* Blanks of both kinds may surround a comma or a semicolon. */
        next = skip_spaces(next);
        fields->delimited |= is_delimiter(*next);
        next = skip_spaces(next + strspn(next, " \t"));
        if (*next == ',' || *next == ';') {
            next = skip_spaces(next + 1 + strspn(next + 1, " \t"));
        }
        *end = '\0';
        if (index < FIELDS_MAX) {
            fields->text[index] = start;
        }
        fields->count = *start != '\0' ? index + 1 : fields->count;
    }
    return true;
}

int field_number(const char *text, uint64_t *value)
{
    const char *const point = strchr(text, '.');
    char digits[32];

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
