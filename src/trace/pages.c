/* One access a line: PAGE, or OP,PAGE. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>

#include "trace/format.h"

struct pages {
    bool has_operations; /* the latest record had one */
    bool has_pages;      /* some record was more than a 0 or 1 and an empty cell */
};

int pages_operation(const char *text)
{
    uint64_t number = 0;

    if (is_digit(*text) && field_number(text, &number) == 0) {
        return number <= 1 ? (int)number : -EINVAL;
    }
    return field_direction(text);
}

static int parse(struct parser *parser, const struct fields *fields, struct trace_request *request)
{
    struct pages *const pages = parser->state;

    if (fields->count > 2) {
        return parser_check_count(parser, fields, 2, format_pages.shape);
    }
    const char *const page = fields->text[fields->count - 1];
    const int operation = fields->count > 1 ? pages_operation(fields->text[0]) : 0;
    const int error = field_number(page, &request->first);
    const bool may_lack_page =
        fields->count == 1 && fields->delimited && error == 0 && request->first <= 1;

    pages->has_pages |= !may_lack_page;
    if (may_lack_page && (pages->has_operations || parser->has_columns)) {
        return REFUSE(parser, "has no page number after its operation");
    }
    pages->has_operations = fields->count > 1;
    if (operation < 0) {
        return REFUSE(parser, "\"%.40s\" is no operation; use 0 or r, and 1 or w", fields->text[0]);
    }
    if (error == -EINVAL) {
        return REFUSE(parser, "\"%.40s\" is not a page number", page);
    }
    if (error != 0 || request->first > TRACE_MAX_PAGE) {
        return REFUSE(parser, "page %.40s is too large; the largest is %" PRIu64, page,
                      TRACE_MAX_PAGE);
    }
    request->pages = 1;
    request->write = operation == 1;
    return parser_check_digits(parser, "page", page, request->first);
}

static const char *judge(const struct parser *parser)
{
    const struct pages *const pages = parser->state;

    return pages->has_pages ? NULL : "has a column of operations, but its column of pages is empty";
}

const struct trace_format format_pages = {
    .name = "pages",
    .shape = "PAGE or OP,PAGE",
    .columns = {"op", "page"},
    .needed = 1U << 0 | 1U << 1,
    .state_bytes = sizeof(struct pages),
    .parse = parse,
    .judge = judge,
};
