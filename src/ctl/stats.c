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

/* With fewer, the miss-ratio curve is mostly noise. */
#define ENOUGH_SAMPLES 100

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

static double miss_ratio_of(const struct control_point *point)
{
    return (double)point->miss_ratio / CONTROL_RATIO_UNIT;
}

static struct json_object *curve_as_json(const struct control_status *status)
{
    struct json_object *const list = json_object_new_array();

    for (uint64_t i = 0; i < status->point_count; i++) {
        struct json_object *const point = json_object_new_object();
        const double ratio = miss_ratio_of(&status->points[i]);
        char text[32];

        snprintf(text, sizeof text, "%.4f", ratio);
        json_add_number(point, "cache_bytes", status->points[i].cache_bytes);
        json_object_object_add(point, "miss_ratio", json_object_new_double_s(ratio, text));
        json_object_array_add(list, point);
    }
    return list;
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
    json_add_number(object, "sampled_accesses", status->sampled_accesses);
    json_object_object_add(object, "miss_ratio_curve", curve_as_json(status));
    return json_print(object);
}

static void print_text_line(const char *label, const char *text)
{
    char shown[4 * PATH_MAX];

    text_escape(shown, sizeof shown, text);
    printf("%-18s%s\n", label, shown);
}

static void print_curve(const struct control_status *status, uint64_t cache_bytes)
{
    const struct control_point *const points = status->points;

    if (status->sampled_accesses < ENOUGH_SAMPLES) {
        puts("\nThere have been too few requests to say what another cache size would do.");
        return;
    }
    printf("\n%-18s", "with a cache of");
    for (uint64_t i = 0; i < status->point_count; i++) {
        printf("%8s", text_of_size(points[i].cache_bytes).text);
    }
    printf("\n%-18s", "estimated misses");
    for (uint64_t i = 0; i < status->point_count; i++) {
        printf("%7.1f%%", 100 * miss_ratio_of(&points[i]));
    }
    putchar('\n');
    for (uint64_t i = 1; i + 1 < status->point_count; i++) {
        if (points[i].cache_bytes == cache_bytes) {
            printf("Doubling the cache would take misses from %.1f%% to %.1f%%, and halving it to "
                   "%.1f%%.\n",
                   100 * miss_ratio_of(&points[i]), 100 * miss_ratio_of(&points[i + 1]),
                   100 * miss_ratio_of(&points[i - 1]));
        }
    }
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
    print_curve(status, stats->frames * PAGE_BYTES);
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
    status.point_count = min_u64(status.point_count, CONTROL_MAX_POINTS);
    TERMINATE(status.image);
    TERMINATE(status.policy);
    TERMINATE(status.io_engine);
    TERMINATE(status.image_io);
    memcpy(&stats, status.stats,
           (size_t)min_u64(status.stat_count, sizeof stats / sizeof(uint64_t)) * sizeof(uint64_t));
    return json ? print_json(&status, &stats) : print_text(&status, &stats);
}
