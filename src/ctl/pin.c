/* blkcachectl pin and unpin. */
#include "config.h"

#include <errno.h>

#include "base/program.h"
#include "base/progress.h"
#include "base/text.h"
#include "base/util.h"
#include "control/call.h"
#include "ctl/commands.h"
#include "ctl/range.h"

/* Clips the range to the file. Returns GO_ON or the exit status. */
static int admit(const struct target *target, const char *action, struct control_range *range)
{
    const struct control_range nothing = {0};
    struct control_status status = {0};

    /* The first asks only whether this caller may, and this daemon can. */
    if (ioctl(target->root, CONTROL_UNPIN, &nothing) < 0 ||
        ioctl(target->root, CONTROL_STATUS, &status) != 0) {
        return target_complain(target, action, errno);
    }
    range->length = min_u64(range->length, status.image_bytes - range->offset);
    return range_check(target, *range, status.image_bytes);
}

/* If this process ends half-way, its descriptor is closed, and the daemon takes all back. */
static int pin(const struct target *target, struct control_range range)
{
    struct control_pin request = {.range = range};
    struct progress progress = progress_start_now();
    const int status = admit(target, "pin it", &request.range);
    const uint64_t total = request.range.length;
    int result = 0;

    if (status != GO_ON) {
        return status;
    }
    while ((result = call_exchange(target->root, CONTROL_PIN, &request)) == EINPROGRESS) {
        const uint64_t done = total - min_u64(request.left_bytes, total);

        progress_print(&progress, (double)done / (double)total, "pinning: %s of %s",
                       text_of_size(done).text, text_of_size(total).text);
    }
    const int refusal = errno;

    progress_clear(&progress);
    if (result <= 0) {
        return result == 0 ? EXIT_SUCCESS : target_complain(target, "pin it", refusal);
    }
    return program_say(EXIT_FAILURE, "%s: pinned nothing: %.*s", target->name,
                       (int)sizeof request.text, request.text);
}

static int unpin(const struct target *target, struct control_range range)
{
    const int status = admit(target, "unpin it", &range);

    if (status != GO_ON) {
        return status;
    }
    return ioctl(target->root, CONTROL_UNPIN, &range) == 0
               ? EXIT_SUCCESS
               : target_complain(target, "unpin it", errno);
}

int command_pin(int argc, char **argv)
{
    return range_command(argc, argv, pin);
}

int command_unpin(int argc, char **argv)
{
    return range_command(argc, argv, unpin);
}
