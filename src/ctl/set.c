/* blkcachectl set. The daemon knows the options, and so it is the one to check them. */
#include "config.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/program.h"
#include "control/call.h"
#include "control/protocol.h"
#include "ctl/commands.h"
#include "ctl/target.h"

static int join(const struct syntax *syntax, struct control_set *request)
{
    size_t used = 0;

    if (syntax->more_count == 0) {
        return program_say(EXIT_USAGE, "set: give a TARGET and at least one OPTION=VALUE; see "
                                       "blkcachectl --help");
    }
    for (int i = 0; i < syntax->more_count; i++) {
        const char *const word = syntax->more[i];

        if (strchr(word, '=') == NULL) {
            return program_say(EXIT_USAGE, "\"%s\" is not OPTION=VALUE; see blkcachectl --help",
                               word);
        }
        used += (size_t)snprintf(request->text + used, sizeof request->text - used, "%s%s",
                                 i > 0 ? "," : "", word);
        if (used >= sizeof request->text) {
            return program_say(EXIT_USAGE, "the options are too long; use at most %zu bytes",
                               sizeof request->text - 1);
        }
    }
    return GO_ON;
}

static int set(const struct target *target, struct control_set *request)
{
    const int error = call_exchange(target->root, CONTROL_SET, request);

    if (error <= 0) {
        return error == 0 ? EXIT_SUCCESS : target_complain(target, "change its options", errno);
    }
    return program_say(error == EINVAL ? EXIT_USAGE : EXIT_FAILURE, "%s: %.*s", target->name,
                       (int)sizeof request->text, request->text);
}

int command_set(int argc, char **argv)
{
    const struct option options[] = {HELP_OPTION, {0}};
    struct syntax syntax = {.options = options, .operand_name = "TARGET", .takes_more = true};
    struct control_set request = {""};
    struct target target;

    int status = syntax_parse(&syntax, argc, argv);
    if (status == GO_ON && (status = join(&syntax, &request)) == GO_ON &&
        (status = target_open(&target, syntax.operand)) == 0) {
        status = set(&target, &request);
        target_close(&target);
    }
    return status;
}
