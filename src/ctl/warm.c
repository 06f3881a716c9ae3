/* blkcachectl warm. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/page.h"
#include "base/program.h"
#include "base/progress.h"
#include "base/text.h"
#include "base/util.h"
#include "control/call.h"
#include "control/protocol.h"
#include "ctl/commands.h"
#include "ctl/range.h"

/*
 * The daemon finishes a request that it has taken, even after Ctrl-C, so the range goes in pieces.
 * They grow to keep a fast image busy, for as long as each takes no more than a moment.
 */
#define LEAST_PIECE (256 * KIB)
#define MOST_PIECE (64 * MIB)

static uint64_t next_piece(uint64_t bytes, uint64_t took)
{
    if (took < PROGRESS_INTERVAL / 2) {
        return min_u64(2 * bytes, MOST_PIECE);
    }
    return took > 2 * PROGRESS_INTERVAL ? max_u64(bytes / 2, LEAST_PIECE) : bytes;
}

/* Loads as much of the range as the cache that the command fills can hold. */
static int load(const struct target *target, unsigned command, uint64_t start, uint64_t end,
                uint64_t capacity, bool mentions_limit)
{
    struct progress progress = progress_start_now();
    struct control_range piece = {start, 0};
    uint64_t bytes = LEAST_PIECE;
    int result = 0;

    if (end - start > capacity && mentions_limit && progress.due != NEVER) {
        program_say(0, "%s: loading the first %s of %s, which is what the cache holds",
                    target->name, text_of_size(capacity).text, text_of_size(end - start).text);
    }
    end = min_u64(end, start + capacity);
    while (result == 0 && (piece.offset += piece.length) < end) {
        const uint64_t done = piece.offset - start;
        const uint64_t began = monotonic_now();

        progress_print(&progress, (double)done / (double)(end - start), "warming: %s of %s",
                       text_of_size(done).text, text_of_size(end - start).text);
        piece.length = min_u64(bytes, end - piece.offset);
        result = call_exchange(target->root, command, &piece);
        bytes = next_piece(bytes, monotonic_now() - began);
    }
    const int refusal = errno;

    progress_clear(&progress);
    if (result <= 0) {
        return result == 0 ? EXIT_SUCCESS : target_complain(target, "warm it", refusal);
    }
    return program_say(
        EXIT_FAILURE, "%s: cannot load the %s at offset %" PRIu64 " from the image: %s",
        target->name, text_of_size(piece.length).text, piece.offset, strerror(result));
}

static int warm(const struct target *target, struct control_range range)
{
    const struct control_range nothing = {0};
    struct control_report report = {0};

    /* The first asks only whether this caller may, and this daemon can. */
    if (ioctl(target->root, CONTROL_WARM, &nothing) < 0 ||
        ioctl(target->root, CONTROL_REPORT, &report) != 0) {
        return target_complain(target, "warm it", errno);
    }
    const uint64_t image_bytes = report.status.image_bytes;

    if (range_check(target, range, image_bytes) != GO_ON) {
        return EXIT_USAGE;
    }
    if (range.length == 0) {
        return EXIT_SUCCESS;
    }
    const uint64_t start = range.offset - range.offset % PAGE_BYTES;
    const uint64_t end = range.offset + min_u64(range.length, image_bytes - range.offset);
    const uint64_t in_file = report.mount.cache_file_capacity_bytes;

    if (in_file > 0 && load(target, CONTROL_FILL, start, end, in_file, true) != EXIT_SUCCESS) {
        return EXIT_FAILURE;
    }
    return load(target, CONTROL_WARM, start, end, report.status.pool.frames * PAGE_BYTES,
                in_file == 0);
}

int command_warm(int argc, char **argv)
{
    return range_command(argc, argv, warm);
}
