/* blkcachectl warm. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/page.h"
#include "base/parse.h"
#include "base/program.h"
#include "base/progress.h"
#include "base/text.h"
#include "base/util.h"
#include "control/call.h"
#include "control/protocol.h"
#include "ctl/commands.h"
#include "ctl/target.h"

/*
 * The daemon finishes a request that it has taken, even after Ctrl-C, so the range goes in pieces.
 * They grow to keep a fast image busy, for as long as each takes no more than a moment.
 */
#define LEAST_PIECE (256 * KIB)
#define MOST_PIECE (64 * MIB)

static int read_size(const char *name, const char *text, uint64_t *bytes)
{
    const int error = parse_size(text, bytes);

    if (error == -ERANGE) {
        return program_say(EXIT_USAGE, "%s %s is too large for any file", name, text);
    }
    return error == 0 ? GO_ON
                      : program_say(EXIT_USAGE,
                                    "%s \"%s\" is not a size; use a number with K, M, G or T, such "
                                    "as 1.5G",
                                    name, text);
}

static int read_range(const struct syntax *syntax, struct control_range *range)
{
    if (syntax->more_count == 0) {
        *range = (struct control_range){0, UINT64_MAX};
        return GO_ON;
    }
    if (syntax->more_count != 2) {
        return program_say(EXIT_USAGE,
                           "warm: give both OFFSET and LENGTH after the TARGET, or neither");
    }
    const int status = read_size("OFFSET", syntax->more[0], &range->offset);
    return status == GO_ON ? read_size("LENGTH", syntax->more[1], &range->length) : status;
}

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

    if (range.offset > 0 && range.offset >= image_bytes) {
        return program_say(EXIT_USAGE,
                           "%s: OFFSET %" PRIu64 " is past the end of the file, which has %" PRIu64
                           " bytes",
                           target->name, range.offset, image_bytes);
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
    const struct option options[] = {HELP_OPTION, {0}};
    struct syntax syntax = {.options = options, .operand_name = "TARGET", .takes_more = true};
    struct control_range range = {0};
    struct target target;

    int status = syntax_parse(&syntax, argc, argv);
    if (status == GO_ON && (status = read_range(&syntax, &range)) == GO_ON &&
        (status = target_open(&target, syntax.operand)) == 0) {
        status = warm(&target, range);
        target_close(&target);
    }
    return status;
}
