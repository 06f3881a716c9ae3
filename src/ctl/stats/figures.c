#include "config.h"

#include "ctl/stats/figures.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/monotonic.h"
#include "base/page.h"
#include "base/util.h"
#include "ctl/stats/sample.h"

const struct percentile percentiles[PERCENTILES] = {
    {"p50", 500}, {"p90", 900}, {"p99", 990}, {"p999", 999}, {"max", 1000},
};

#define LACKS(type, key, count) (offsetof(struct type, key) / sizeof(uint64_t) >= (count))
/* clang-format off */
#define POOL_FIGURE(key, kind, label, meaning) \
    {#key, label, meaning, kind, FIGURE_NUMBER, .number = status->pool.key, \
     .missing = LACKS(pool_stats, key, status->stat_count)},
#define MOUNT_FIGURE(key, kind, label, meaning, unit) \
    {#key, label, meaning, kind, FIGURE_##unit, .number = report->mount.key, \
     .missing = LACKS(mount_stats, key, report->stat_count)},
/* clang-format on */

struct figures figures_of(const struct control_report *report)
{
    const struct control_status *const status = &report->status;
    const bool old = !sample_is_full(report);
    /* clang-format off */
    const struct figure all[] = {
        {"image", NULL, "The image's path or URI",
         STAT_GAUGE, FIGURE_TEXT, .text = status->image},
        {"image_bytes", NULL, "Size of the image",
         STAT_GAUGE, FIGURE_BYTES, .number = status->image_bytes},
        {"connection", NULL, "State of the connection to the image",
         STAT_GAUGE, FIGURE_TEXT, .text = report->connection, .missing = old},
        {"cache_bytes", NULL, "Size of the cache",
         STAT_GAUGE, FIGURE_BYTES, .number = status->pool.frames * PAGE_BYTES},
        {"policy", "policy", "The replacement policy",
         STAT_SETTING, FIGURE_TEXT, .text = status->policy},
        {"write_mode", "write_mode", "When writes reach the image",
         STAT_SETTING, FIGURE_TEXT, .text = report->write_mode, .missing = old},
        {"io_engine", "io_engine", "How I/O is done",
         STAT_SETTING, FIGURE_TEXT, .text = status->io_engine},
        {"image_io", "image_io", "How the image is opened",
         STAT_SETTING, FIGURE_TEXT, .text = status->image_io},
        {"log_level", "log_level", "What is logged",
         STAT_SETTING, FIGURE_TEXT, .text = report->log_level, .missing = old},
        POOL_STATS(POOL_FIGURE)
        MOUNT_STATS(MOUNT_FIGURE)
        {"counted_since", NULL, "When the counts began, in seconds since the epoch",
         STAT_GAUGE, FIGURE_TIME, .number = report->counted_since,
         .missing = report->counted_since == 0},
        {"hit_latency_seconds", "of a hit", "Time taken by requests that did not wait",
         STAT_COUNTER, FIGURE_LATENCY, .latency = &report->latencies[CONTROL_HIT],
         .missing = old},
        {"miss_latency_seconds", "of a miss", "Time taken by requests that waited",
         STAT_COUNTER, FIGURE_LATENCY, .latency = &report->latencies[CONTROL_MISS],
         .missing = old},
        {"sampled_accesses", NULL, "Uses of pages that the curve is estimated from",
         STAT_COUNTER, FIGURE_NUMBER, .number = status->sampled_accesses},
        {"miss_ratio_curve", NULL, "Estimated miss ratio with a cache of another size",
         STAT_GAUGE, FIGURE_CURVE, .curve = status},
    };
    /* clang-format on */
    struct figures figures = {0};

    _Static_assert(LENGTH(all) <= MAX_FIGURES, "the figures must fit");
    for (size_t i = 0; i < LENGTH(all); i++) {
        if (!all[i].missing) {
            figures.list[figures.count] = all[i];
            figures.list[figures.count++].is_auto =
                report->mount.readahead_auto != 0 && strcmp(all[i].key, "readahead") == 0;
        }
    }
    return figures;
}

bool figures_are_remote(const struct control_report *report)
{
    return sample_is_full(report) && strcmp(report->connection, "local") != 0;
}

struct figure_text figure_seconds(uint64_t nanoseconds)
{
    struct figure_text result;
    char *end = result.text + snprintf(result.text, sizeof result.text, "%" PRIu64 ".%09" PRIu64,
                                       nanoseconds / SECOND, nanoseconds % SECOND);

    while (end[-1] == '0') {
        end--;
    }
    end[end[-1] == '.' ? -1 : 0] = '\0';
    return result;
}

struct figure_text figure_duration(uint64_t nanoseconds)
{
    static const char *const units[] = {"ns", "us", "ms", "s"};
    const uint64_t minutes = nanoseconds / (60 * SECOND);
    struct figure_text result;
    double value = (double)nanoseconds;
    size_t unit = 0;

    while (value >= 999.5 && unit + 1 < LENGTH(units)) {
        value /= 1000;
        unit++;
    }
    if (minutes < 2) {
        snprintf(result.text, sizeof result.text, "%.*f%s", unit > 0 && value < 9.95, value,
                 units[unit]);
    } else if (minutes < 60) {
        snprintf(result.text, sizeof result.text, "%" PRIu64 "m%02" PRIu64 "s", minutes,
                 nanoseconds / SECOND % 60);
    } else if (minutes / 60 < 48) {
        snprintf(result.text, sizeof result.text, "%" PRIu64 "h%02" PRIu64 "m", minutes / 60,
                 minutes % 60);
    } else {
        snprintf(result.text, sizeof result.text, "%" PRIu64 " days", minutes / 60 / 24);
    }
    return result;
}

struct figure_text figure_percent(uint64_t part, uint64_t whole)
{
    struct figure_text result = {"-"};

    if (whole > 0) {
        const double percent = 100.0 * (double)part / (double)whole;

        snprintf(result.text, sizeof result.text, "%.1f",
                 part > 0 && percent < 0.1        ? 0.1
                 : part < whole && percent > 99.9 ? 99.9
                                                  : percent);
    }
    return result;
}
