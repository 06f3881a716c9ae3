#include "config.h"

#include "trace/heading.h"

#include <string.h>

#include "base/util.h"

#define ABSENT FIELDS_MAX

static bool is_mostly_numbers(const struct fields *fields)
{
    uint32_t numbers = 0;

    for (uint32_t i = 0; i < fields->count; i++) {
        numbers += field_is_number(fields->text[i]);
    }
    return 2 * numbers > fields->count;
}

bool heading_is_plausible(const struct fields *fields)
{
    const char *const *const text = fields->text;
    const uint32_t count = fields->count;
    const bool starts_like_number = strchr("0123456789+-.", *text[0]) != NULL;

    if (count > FIELDS_MAX) {
        return !starts_like_number;
    }
    if (count > 4 && is_mostly_numbers(fields)) {
        return false;
    }
    if (count > 2) {
        if (fields->delimited && pages_operation(text[count - 2]) >= 0 &&
            field_is_number(text[count - 1])) {
            return false;
        }
        return !starts_like_number || (!fields->delimited && !is_digit(*text[1]));
    }
    if (starts_like_number || pages_operation(text[0]) >= 0) {
        return false;
    }
    return count == 1 || !field_is_number(text[1]) || (!fields->delimited && strlen(text[0]) > 1);
}

/* "Disk Number", if it was quoted, and "disk_number" are both the column disknumber. */
static bool is_column(const char *text, const char *name)
{
    char letters[32];
    size_t length = 0;

    for (; *text != '\0' && length + 1 < sizeof letters; text++) {
        if (strchr(" _-", *text) == NULL) {
            letters[length++] = *text;
        }
    }
    letters[length] = '\0';
    return field_is(letters, name);
}

static uint32_t place_of(const struct fields *fields, const char *name)
{
    uint32_t place = ABSENT;

    for (uint32_t i = 0; i < min_u32(fields->count, FIELDS_MAX); i++) {
        place = is_column(fields->text[i], name) ? i : place;
    }
    return place;
}

bool layout_read(const struct fields *fields, const struct trace_format *format,
                 struct layout *layout)
{
    *layout = (struct layout){.format = format, .width = fields->count, .in_order = true};
    for (; layout->count < FORMAT_MAX_COLUMNS && format->columns[layout->count] != NULL;
         layout->count++) {
        const uint32_t place = place_of(fields, format->columns[layout->count]);

        layout->places[layout->count] = place;
        if (place != ABSENT) {
            layout->in_order &= place >= layout->least;
            layout->least = place >= layout->least ? place + 1 : layout->least;
            layout->named++;
        } else if ((format->needed >> layout->count & 1) != 0) {
            return false;
        }
    }
    /* Spaces also part the words of a title, in which two of the names may well occur. */
    return layout->named > 0 &&
           (fields->delimited || layout->named == fields->count || layout->named > 2);
}

int layout_apply(const struct layout *layout, struct parser *parser, struct fields *fields)
{
    const char *ordered[FORMAT_MAX_COLUMNS];

    if (fields->count < layout->least || fields->count > layout->width) {
        return parser_check_count(parser, fields, layout->width, "the heading's columns");
    }
    for (uint32_t i = 0; i < layout->count; i++) {
        ordered[i] = layout->places[i] != ABSENT ? fields->text[layout->places[i]] : "0";
    }
    memcpy(fields->text, ordered, layout->count * sizeof *ordered);
    fields->count = layout->count;
    return 0;
}
