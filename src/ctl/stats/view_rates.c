/* A period's report as one line, in 80 columns for a local image. */
#include "config.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/monotonic.h"
#include "base/page.h"
#include "base/text.h"
#include "base/util.h"
#include "ctl/stats/figures.h"
#include "ctl/stats/sample.h"
#include "ctl/stats/views.h"

#define CACHE_FILE_COLUMNS 3 /* the last ones */

static const struct figure_text unknown = {"-"};

static struct figure_text rate(const struct control_report *report, uint64_t count, uint64_t unit)
{
    const double value =
        (double)count / (double)unit * (double)SECOND / (double)max_u64(report->elapsed, 1);
    struct figure_text result;

    snprintf(result.text, sizeof result.text, "%.*f", value < 999.95, value);
    return result;
}

static struct figure_text file_rate(const struct control_report *report, uint64_t count,
                                    uint64_t unit)
{
    return sample_is_full(report) ? rate(report, count, unit) : unknown;
}

static struct figure_text tail(const struct histogram *latency)
{
    return histogram_count(latency) > 0 ? figure_duration(histogram_quantile(latency, 990))
                                        : unknown;
}

static struct figure_text whole_number(uint64_t count)
{
    struct figure_text result;

    snprintf(result.text, sizeof result.text, "%" PRIu64, count);
    return result;
}

static struct figure_text size(uint64_t bytes)
{
    struct figure_text result;

    snprintf(result.text, sizeof result.text, "%s", text_of_size(bytes).text);
    return result;
}

static void print_line(const struct control_report *report, bool header)
{
    const struct pool_stats *const pool = &report->status.pool;
    const struct mount_stats *const mount = &report->mount;
    const struct {
        const char *name;
        int width;
        struct figure_text value;
    } columns[] = {
        {"r/s", 7, file_rate(report, mount->file_reads, 1)},
        {"w/s", 7, file_rate(report, mount->file_writes, 1)},
        {"MiB/s", 6, file_rate(report, mount->file_read_bytes + mount->file_written_bytes, MIB)},
        {"hit%", 5, figure_percent(pool->hits, pool->hits + pool->misses)},
        {"hit99", 6, tail(&report->latencies[CONTROL_HIT])},
        {"miss99", 6, tail(&report->latencies[CONTROL_MISS])},
        {"inMiB/s", 7, rate(report, pool->pages_read, MIB / PAGE_BYTES)},
        {"outMiB/s", 8, rate(report, pool->pages_written, MIB / PAGE_BYTES)},
        {"full%", 5, figure_percent(pool->resident_pages, pool->frames)},
        {"dirty%", 6, figure_percent(pool->dirty_pages, pool->frames)},
        {"errors", 6, whole_number(pool->io_errors)},
        {"fhit%", 5,
         figure_percent(mount->cache_file_hits, mount->cache_file_hits + mount->cache_file_misses)},
        {"fMiB/s", 6, rate(report, mount->cache_file_written_bytes, MIB)},
        {"undrained", 9, size(mount->cache_file_dirty_bytes)},
    };
    const size_t count = LENGTH(columns) - (mount->cache_file_bytes > 0 ? 0 : CACHE_FILE_COLUMNS);

    for (size_t i = 0; i < count; i++) {
        printf("%s%*s", i > 0 ? " " : "", columns[i].width,
               header ? columns[i].name : columns[i].value.text);
    }
    if (figures_are_remote(report)) {
        struct figure_text state;

        text_escape(state.text, sizeof state.text, report->connection);
        printf(" %s", header ? "connection" : state.text);
    }
    putchar('\n');
}

void view_rates_header(const struct control_report *report)
{
    print_line(report, true);
}

void view_rates(const struct control_report *report)
{
    print_line(report, false);
}
