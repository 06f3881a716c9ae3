#include "config.h"

#include "trace/detect.h"

#include <errno.h>

#include "base/parse.h"

/* Lines of title and column names that may stand above the first record. */
#define MAX_HEADINGS 8

static bool is_candidate(const struct detection *detection, const struct trace_format *format)
{
    return detection->chosen == NULL || detection->chosen == format;
}

static int refuse_both(struct parser *parser, const struct trace_format *one,
                       const struct trace_format *other)
{
    return REFUSE(parser, "the format is ambiguous; say which with --format %s or --format %s",
                  one->name, other->name);
}

static int take_heading(struct detection *detection, struct parser *parser,
                        const struct fields *fields)
{
    /* Its zeros and ones would pass for page numbers. */
    if (fields->count == 1 && field_is(fields->text[0], format_pages.columns[0])) {
        return REFUSE(parser, "names a column of operations, but none of pages");
    }
    detection->layout = (struct layout){0};
    for (const struct trace_format *const *format = trace_formats; *format != NULL; format++) {
        struct layout layout;

        if (is_candidate(detection, *format) && layout_read(fields, *format, &layout)) {
            if (detection->layout.format != NULL) {
                return refuse_both(parser, detection->layout.format, *format);
            }
            detection->layout = layout;
        }
    }
    if (detection->headings++ > 0 || detection->layout.format == NULL) {
        detection->last_title = lines_number(parser->lines);
    }
    return 0;
}

/* The format that the line is most like, if any. */
static const struct trace_format *closest(const struct detection *detection,
                                          const struct fields *fields, enum likeness *likeness)
{
    const struct trace_format *best = NULL;

    *likeness = UNLIKE;
    for (const struct trace_format *const *format = trace_formats; *format != NULL; format++) {
        if (is_candidate(detection, *format) && (*format)->recognise != NULL &&
            fields->count <= FIELDS_MAX && (*format)->recognise(fields) > *likeness) {
            best = *format;
            *likeness = best->recognise(fields);
        }
    }
    return best;
}

static bool is_heading(const struct detection *detection, const struct fields *fields)
{
    const struct layout *const layout = &detection->layout;
    const uint32_t count = fields->count;

    if (detection->headings == MAX_HEADINGS || (layout->format != NULL && count >= layout->width)) {
        return false;
    }
    /* An iolog's records start with words, as titles do. */
    if (detection->chosen == &format_fio && count >= 4 && count <= FIELDS_MAX &&
        field_is_number(fields->text[count - 2]) && field_is_number(fields->text[count - 1])) {
        return false;
    }
    return heading_is_plausible(fields);
}

/* True if the record needs no reordering. It may fit the format without the heading. */
static bool is_usual_order(const struct layout *layout, const struct fields *fields, bool fits)
{
    /* A name of several words makes the heading wider than its records, and shifts the rest. */
    return layout->in_order && ((fits && fields->count < layout->width) ||
                                (layout->named == layout->count && layout->width == layout->count));
}

int detect_line(struct detection *detection, struct parser *parser, const struct fields *fields)
{
    struct layout *const layout = &detection->layout;
    enum likeness likeness = UNLIKE;
    const struct trace_format *const like = closest(detection, fields, &likeness);

    if (like == NULL && is_heading(detection, fields)) {
        return take_heading(detection, parser, fields);
    }
    if (layout->format != NULL) {
        parser->has_columns = true;
        detection->format = layout->format;
        detection->likeness = CERTAIN;
        if (is_usual_order(layout, fields, like == layout->format && likeness == CERTAIN)) {
            layout->format = NULL;
        }
    } else if (detection->chosen != NULL) {
        detection->format = detection->chosen;
        detection->likeness = CERTAIN;
    } else {
        detection->format = like != NULL ? like : &format_pages;
        detection->likeness = likeness;
    }
    return 0;
}

int detect_confirm(const struct detection *detection, struct parser *parser, int error)
{
    const char *const name = detection->format->name;

    if (error == -EINVAL && detection->likeness != CERTAIN) {
        const struct failure cause = *parser->failure;

        return FAIL(parser->failure, error,
                    "%s (read as %s; if it is something else, its format is not supported: "
                    "--format takes %s)",
                    cause.text, name, parse_choices_text(trace_format_names()).text);
    }
    if (error == 0 && detection->likeness == AMBIGUOUS) {
        return REFUSE(parser, "the format is ambiguous; if a line is %s, say so with --format %s",
                      detection->format->shape, name);
    }
    if (error == 0 && detection->likeness == SIMILAR) {
        return REFUSE(
            parser,
            "the format is not supported, unless a line is %s; then say so with --format %s",
            detection->format->shape, name);
    }
    return error;
}
