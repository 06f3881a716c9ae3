/* A report for people, on one screen: a summary, and then the figures that have a label. */
#include "config.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "base/page.h"
#include "base/text.h"
#include "base/util.h"
#include "ctl/stats/figures.h"
#include "ctl/stats/sample.h"
#include "ctl/stats/views.h"

/* With fewer, the miss-ratio curve is mostly noise. */
#define ENOUGH_SAMPLES 100

#define LABEL "%-17s"
#define GRID_COLUMNS 3

static const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

static void print_image(const struct control_report *report)
{
    const uint64_t reconnections = report->status.pool.reconnections;
    char shown[4 * PATH_MAX];

    text_escape(shown, sizeof shown, report->status.image);
    printf(LABEL "%s, %s\n", "image", shown, text_of_size(report->status.image_bytes).text);
    if (figures_are_remote(report)) {
        text_escape(shown, sizeof shown, report->connection);
        printf(LABEL "%s, %" PRIu64 " reconnection%s\n", "connection", shown, reconnections,
               plural(reconnections));
    }
}

static void print_traffic(const char *label, uint64_t bytes_read, uint64_t reads,
                          uint64_t bytes_written, uint64_t writes)
{
    printf(LABEL "%s in %" PRIu64 " read%s, %s in %" PRIu64 " write%s\n", label,
           text_of_size(bytes_read).text, reads, plural(reads), text_of_size(bytes_written).text,
           writes, plural(writes));
}

static void print_cache_file(const struct mount_stats *mount)
{
    const uint64_t capacity = mount->cache_file_capacity_bytes;
    const uint64_t reads = mount->cache_file_hits + mount->cache_file_misses;

    printf(LABEL "%s, %s%% full, %s not yet on the image\n", "cache file",
           text_of_size(mount->cache_file_bytes).text,
           figure_percent(min_u64(mount->cache_file_pages * PAGE_BYTES, capacity), capacity).text,
           text_of_size(mount->cache_file_dirty_bytes).text);
    printf(LABEL "%s%s, %s written in %" PRIu64 " commit%s, %" PRIu64 " error%s\n", "",
           reads > 0 ? figure_percent(mount->cache_file_hits, reads).text : "",
           reads > 0 ? "% hit ratio" : "no reads",
           text_of_size(mount->cache_file_written_bytes).text, mount->cache_file_commits,
           plural(mount->cache_file_commits), mount->cache_file_errors,
           plural(mount->cache_file_errors));
}

static void print_link(const struct pool_stats *pool, const struct mount_stats *mount)
{
    printf(LABEL "%s delay, up to %s/s in and %s/s out\n", "image link",
           figure_duration(mount->image_delay_seconds).text,
           text_of_size(mount->image_read_rate).text, text_of_size(mount->image_write_rate).text);
    printf(LABEL "%s ahead of a stream, %s around a miss", "guesses",
           text_of_size(mount->readahead_window_bytes).text,
           text_of_size(mount->fetch_around_bytes).text);
    if (pool->readahead_pages > 0) {
        printf(", %s%% used", figure_percent(min_u64(pool->readahead_hits, pool->readahead_pages),
                                             pool->readahead_pages)
                                  .text);
    }
    putchar('\n');
}

static void print_summary(const struct control_report *report)
{
    const struct pool_stats *const pool = &report->status.pool;
    const struct mount_stats *const mount = &report->mount;
    const uint64_t accesses = pool->hits + pool->misses;

    print_image(report);
    printf(LABEL "%s, %s%% full, %s%% dirty (%s)\n", "cache",
           text_of_size(pool->frames * PAGE_BYTES).text,
           figure_percent(pool->resident_pages, pool->frames).text,
           figure_percent(pool->dirty_pages, pool->frames).text,
           text_of_size(pool->dirty_pages * PAGE_BYTES).text);
    if (pool->pinned_pages > 0) {
        printf(LABEL "%s, %s%% of the cache\n", "pinned",
               text_of_size(pool->pinned_pages * PAGE_BYTES).text,
               figure_percent(pool->pinned_pages, pool->frames).text);
    }
    printf(LABEL "%s%s", "hit ratio", accesses > 0 ? figure_percent(pool->hits, accesses).text : "",
           accesses > 0 ? "%" : "no requests");
    if (sample_is_full(report)) {
        printf(" in the %s since %s\n", figure_duration(report->elapsed).text,
               report->counted_since == report->mounted_at ? "mounting" : "the reset");
        print_traffic("file traffic", mount->file_read_bytes, mount->file_reads,
                      mount->file_written_bytes, mount->file_writes);
    } else {
        putchar('\n');
    }
    if (mount->cache_file_bytes > 0) {
        print_cache_file(mount);
    }
    print_traffic("image traffic", pool->pages_read * PAGE_BYTES, pool->image_reads,
                  pool->pages_written * PAGE_BYTES, pool->image_writes);
    if (mount->image_delay_seconds > 0) {
        print_link(pool, mount);
    }
    printf(LABEL "%" PRIu64 "%s\n", "I/O errors", pool->io_errors,
           pool->io_errors > 0 ? "; see the daemon's log" : "");
}

static void print_latency(const struct figure *figure)
{
    const uint64_t count = histogram_count(figure->latency);

    printf(LABEL "%-12" PRIu64 "%8s", figure->label, count,
           count > 0 ? figure_duration(figure->latency->sum / count).text : "-");
    for (size_t i = 0; i < PERCENTILES; i++) {
        const uint64_t duration = histogram_quantile(figure->latency, percentiles[i].thousandths);

        printf("%8s", count > 0 ? figure_duration(duration).text : "-");
    }
    putchar('\n');
}

static void print_latencies(const struct figures *figures)
{
    printf("\n" LABEL "%-12s%8s", "latency", "requests", "mean");
    for (size_t i = 0; i < PERCENTILES; i++) {
        printf("%8s", percentiles[i].key);
    }
    putchar('\n');
    for (size_t i = 0; i < figures->count; i++) {
        if (figures->list[i].type == FIGURE_LATENCY) {
            print_latency(&figures->list[i]);
        }
    }
}

/* A setting is spelled as blkcachectl set takes it. */
static struct figure_text value_of(const struct figure *figure)
{
    struct figure_text value;

    if (figure->is_auto) {
        value = (struct figure_text){"auto"};
    } else if (figure->type == FIGURE_TIME) {
        value = figure_seconds(figure->number);
    } else if (figure->type == FIGURE_TEXT) {
        text_escape(value.text, sizeof value.text, figure->text);
    } else if (figure->type == FIGURE_BYTES) {
        snprintf(value.text, sizeof value.text, "%s", text_of_size(figure->number).text);
    } else {
        snprintf(value.text, sizeof value.text, "%" PRIu64, figure->number);
    }
    return value;
}

/* The settings or the other figures, down the columns. */
static void print_grid(const struct figures *figures, bool settings)
{
    const struct figure *cells[MAX_FIGURES];
    size_t count = 0;

    for (size_t i = 0; i < figures->count; i++) {
        const struct figure *const figure = &figures->list[i];

        if (figure->label != NULL && figure->type != FIGURE_LATENCY &&
            (figure->kind == STAT_SETTING) == settings) {
            cells[count++] = figure;
        }
    }
    const size_t rows = (count + GRID_COLUMNS - 1) / GRID_COLUMNS;

    putchar('\n');
    for (size_t row = 0; row < rows; row++) {
        for (size_t i = row; i < count; i += rows) {
            const bool last = i + rows >= count;

            printf(LABEL "%-*s%c", cells[i]->label,
                   last       ? 0
                   : i == row ? 12
                              : 8,
                   value_of(cells[i]).text, last ? '\n' : ' ');
        }
    }
}

static void print_curve(const struct control_status *status)
{
    const struct control_point *const points = status->points;

    if (status->sampled_accesses < ENOUGH_SAMPLES) {
        puts("\nThere have been too few requests to say what another cache size would do.");
        return;
    }
    printf("\n" LABEL, "with a cache of");
    for (uint64_t i = 0; i < status->point_count; i++) {
        printf("%8s", text_of_size(points[i].cache_bytes).text);
    }
    printf("\n" LABEL, "estimated misses");
    for (uint64_t i = 0; i < status->point_count; i++) {
        printf("%7.1f%%", 100 * figure_miss_ratio(&points[i]));
    }
    putchar('\n');
    for (uint64_t i = 1; i + 1 < status->point_count; i++) {
        if (points[i].cache_bytes == status->pool.frames * PAGE_BYTES) {
            printf("Doubling the cache would take misses from %.1f%% to %.1f%%, and halving it to "
                   "%.1f%%.\n",
                   100 * figure_miss_ratio(&points[i]), 100 * figure_miss_ratio(&points[i + 1]),
                   100 * figure_miss_ratio(&points[i - 1]));
        }
    }
}

void view_text(const struct control_report *report)
{
    const struct figures figures = figures_of(report);

    print_summary(report);
    if (sample_is_full(report)) {
        print_latencies(&figures);
    }
    print_grid(&figures, false);
    print_grid(&figures, true);
    print_curve(&report->status);
}
