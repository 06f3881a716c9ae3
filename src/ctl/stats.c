/* blkcachectl stats. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/page.h"
#include "base/text.h"
#include "base/util.h"
#include "ctl/commands.h"
#include "ctl/json.h"
#include "ctl/target.h"
#include "fuse/protocol.h"
#include "pool/stats.h"

/* Through the mountpoint for those in charge, and otherwise by the right to read the file. */
static int ask(const struct target *target, struct control_status *status)
{
    if (ioctl(target->root, CONTROL_STATUS, status) == 0) {
        return 0;
    }
    const int file = errno == EACCES ? target_open_file(target) : -errno;
    if (file < 0) {
        return -file;
    }
    const int error = ioctl(file, CONTROL_STATUS, status) == 0 ? 0 : errno;
    close(file);
    return error;
}

static int print_json(const struct control_status *status, const struct pool_stats *stats)
{
    struct json_object *const object = json_object_new_object();

    json_add_text(object, "image", status->image);
    json_add_number(object, "image_bytes", status->image_bytes);
    json_add_number(object, "cache_bytes", stats->frames * PAGE_BYTES);
    json_add_text(object, "policy", status->policy);
    json_add_text(object, "io_engine", status->io_engine);
    json_add_text(object, "image_io", status->image_io);
#define X(key, label) json_add_number(object, #key, stats->key);
    POOL_STATS(X)
#undef X
    return json_print(object);
}

static void print_text_line(const char *label, const char *text)
{
    char shown[4 * PATH_MAX];

    text_escape(shown, sizeof shown, text);
    printf("%-18s%s\n", label, shown);
}

static int print_text(const struct control_status *status, const struct pool_stats *stats)
{
    const uint64_t accesses = stats->hits + stats->misses;

    print_text_line("image", status->image);
    print_text_line("image size", text_of_size(status->image_bytes).text);
    print_text_line("cache size", text_of_size(stats->frames * PAGE_BYTES).text);
    print_text_line("policy", status->policy);
    print_text_line("I/O engine", status->io_engine);
    print_text_line("image I/O", status->image_io);
    if (accesses > 0) {
        printf("%-18s%.1f%%\n", "hit ratio", 100.0 * (double)stats->hits / (double)accesses);
    }
#define X(key, label) printf("%-18s%" PRIu64 "\n", label, stats->key);
    POOL_STATS(X)
#undef X
    return EXIT_SUCCESS;
}

#define TERMINATE(text) ((text)[sizeof(text) - 1] = '\0')

int command_stats(int argc, char **argv)
{
    int json = false;
    const struct option options[] = {{"json", no_argument, &json, true}, HELP_OPTION, {0}};
    struct syntax syntax = {.options = options, .operand_name = "TARGET"};
    struct control_status status = {0};
    struct pool_stats stats = {0};
    struct target target;

    const int parsed = syntax_parse(&syntax, argc, argv);
    if (parsed != GO_ON) {
        return parsed;
    }
    if (target_open(&target, syntax.operand) != 0) {
        return EXIT_FAILURE;
    }
    const int error = ask(&target, &status);
    target_close(&target);
    if (error != 0) {
        return target_complain(&target, "read its statistics", error);
    }
    /* Any user can run a daemon of this type, so its answer is checked. */
    TERMINATE(status.image);
    TERMINATE(status.policy);
    TERMINATE(status.io_engine);
    TERMINATE(status.image_io);
    memcpy(&stats, status.stats,
           (size_t)min_u64(status.stat_count, sizeof stats / sizeof(uint64_t)) * sizeof(uint64_t));
    return json ? print_json(&status, &stats) : print_text(&status, &stats);
}
