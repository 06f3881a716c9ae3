#include "config.h"

#include "ctl/range.h"

#include <inttypes.h>

#include "base/program.h"
#include "ctl/commands.h"

static int read_range(const char *command, const struct syntax *syntax, struct control_range *range)
{
    if (syntax->more_count == 0) {
        *range = (struct control_range){0, UINT64_MAX};
        return GO_ON;
    }
    if (syntax->more_count != 2) {
        return program_say(EXIT_USAGE,
                           "%s: give both OFFSET and LENGTH after the TARGET, or neither", command);
    }
    const int status = syntax_read_size("OFFSET", syntax->more[0], &range->offset);
    return status == GO_ON ? syntax_read_size("LENGTH", syntax->more[1], &range->length) : status;
}

int range_command(int argc, char **argv,
                  int (*action)(const struct target *target, struct control_range range))
{
    const struct option options[] = {HELP_OPTION, {0}};
    struct syntax syntax = {.options = options, .operand_name = "TARGET", .takes_more = true};
    struct control_range range = {0};
    struct target target;

    int status = syntax_parse(&syntax, argc, argv);
    if (status == GO_ON && (status = read_range(argv[0], &syntax, &range)) == GO_ON &&
        (status = target_open(&target, syntax.operand)) == 0) {
        status = action(&target, range);
        target_close(&target);
    }
    return status;
}

int range_check(const struct target *target, struct control_range range, uint64_t bytes)
{
    if (range.offset == 0 || range.offset < bytes) {
        return GO_ON;
    }
    return program_say(EXIT_USAGE,
                       "%s: OFFSET %" PRIu64 " is past the end of the file, which has %" PRIu64
                       " bytes",
                       target->name, range.offset, bytes);
}
