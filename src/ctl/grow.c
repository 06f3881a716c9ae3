/* blkcachectl grow. */
#include "config.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/program.h"
#include "control/call.h"
#include "control/protocol.h"
#include "ctl/commands.h"
#include "ctl/target.h"

static int read_least_size(const struct syntax *syntax, uint64_t *bytes)
{
    if (syntax->more_count > 1) {
        return program_say(EXIT_USAGE, "unexpected argument \"%s\"; give one SIZE",
                           syntax->more[1]);
    }
    if (syntax->more_count == 0) {
        return GO_ON;
    }
    const int status = syntax_read_size("SIZE", syntax->more[0], bytes);
    return status != GO_ON || *bytes > 0
               ? status
               : program_say(EXIT_USAGE, "SIZE is 0; leave it out to take on the image's size");
}

/*
 * Mappings, asynchronous reads and loop devices go by the size that the kernel has, without asking.
 * It ignores an answer to stat that a write has overtaken, but never that to a change of
 * attributes, even if nothing changes. A read-only mount refuses such a change, and has no writes.
 */
static int tell_kernel(const struct target *target)
{
    const int file = target_open_file(target, O_PATH);
    struct statx status;

    if (file < 0) {
        return file;
    }
    const bool told =
        fchownat(file, "", (uid_t)-1, (gid_t)-1, AT_EMPTY_PATH) == 0 ||
        statx(file, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE, &status) == 0;
    const int error = told ? 0 : -errno;

    close(file);
    return error;
}

static int grow(const struct target *target, struct control_grow *request)
{
    const int result = call_exchange(target->root, CONTROL_GROW, request);

    if (result < 0) {
        return target_complain(target, "grow it", errno);
    }
    if (result > 0) {
        return program_say(EXIT_FAILURE, "%s: has not grown: %.*s", target->name,
                           (int)sizeof request->text, request->text);
    }
    const int error = tell_kernel(target);
    return error == 0 ? EXIT_SUCCESS : target_complain(target, "show its new size", -error);
}

int command_grow(int argc, char **argv)
{
    const struct option options[] = {HELP_OPTION, {0}};
    struct syntax syntax = {.options = options, .operand_name = "TARGET", .takes_more = true};
    struct control_grow request = {0};
    struct target target;

    int status = syntax_parse(&syntax, argc, argv);
    if (status == GO_ON && (status = read_least_size(&syntax, &request.bytes)) == GO_ON &&
        (status = target_open(&target, syntax.operand)) == 0) {
        status = grow(&target, &request);
        target_close(&target);
    }
    return status;
}
