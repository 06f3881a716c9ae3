/* A report in Prometheus's text format, version 0.0.4. */
#include "config.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "base/text.h"
#include "ctl/stats/figures.h"
#include "ctl/stats/views.h"

/* A histogram gets a bucket for each doubling, from 256 ns to 69 s. */
#define FIRST_BOUND (2 * HISTOGRAM_STEPS)
#define LAST_BOUND (30 * HISTOGRAM_STEPS)

/* Its samples have the labels that tell one mount from another. */
struct metric {
    char name[64];
    const char *image;
    const char *mountpoint;
};

static void print_label(char before, const char *name, const char *value)
{
    char valid[3 * PATH_MAX];

    text_to_utf8(valid, sizeof valid, value);
    printf("%c%s=\"", before, name);
    for (const char *next = valid; *next != '\0'; next++) {
        if (strchr("\\\"\n", *next) != NULL) {
            putchar('\\');
        }
        putchar(*next == '\n' ? 'n' : *next);
    }
    putchar('"');
}

/* Prints all of a sample's line but its value. label is a further one, or NULL. */
static void begin_sample(const struct metric *metric, const char *suffix, const char *label,
                         const char *text)
{
    printf("%s%s", metric->name, suffix);
    print_label('{', "image", metric->image);
    print_label(',', "mountpoint", metric->mountpoint);
    if (label != NULL && strcmp(label, "image") != 0) {
        print_label(',', label, text);
    }
    fputs("} ", stdout);
}

static void print_latency(const struct metric *metric, const struct histogram *latency)
{
    for (uint32_t bucket = FIRST_BOUND; bucket <= LAST_BOUND; bucket += HISTOGRAM_STEPS) {
        begin_sample(metric, "_bucket", "le", figure_seconds(histogram_bucket_start(bucket)).text);
        printf("%" PRIu64 "\n", histogram_count_below(latency, bucket));
    }
    begin_sample(metric, "_bucket", "le", "+Inf");
    printf("%" PRIu64 "\n", histogram_count(latency));
    begin_sample(metric, "_sum", NULL, NULL);
    puts(figure_seconds(latency->sum).text);
    begin_sample(metric, "_count", NULL, NULL);
    printf("%" PRIu64 "\n", histogram_count(latency));
}

static void print_curve(const struct metric *metric, const struct control_status *status)
{
    for (uint64_t i = 0; i < status->point_count; i++) {
        char bytes[24];

        snprintf(bytes, sizeof bytes, "%" PRIu64, status->points[i].cache_bytes);
        begin_sample(metric, "", "cache_bytes", bytes);
        printf("%.4f\n", figure_miss_ratio(&status->points[i]));
    }
}

static void print_samples(const struct metric *metric, const struct figure *figure)
{
    switch (figure->type) {
    case FIGURE_NUMBER:
    case FIGURE_BYTES:
        begin_sample(metric, "", NULL, NULL);
        printf("%" PRIu64 "\n", figure->number);
        break;
    case FIGURE_TIME:
        begin_sample(metric, "", NULL, NULL);
        puts(figure_seconds(figure->number).text);
        break;
    case FIGURE_TEXT:
        begin_sample(metric, "", figure->key, figure->text);
        puts("1");
        break;
    case FIGURE_LATENCY:
        print_latency(metric, figure->latency);
        break;
    case FIGURE_CURVE:
        print_curve(metric, figure->curve);
        break;
    }
}

void view_prometheus(const struct control_report *report, const char *mountpoint)
{
    const struct figures figures = figures_of(report);
    struct metric metric = {.image = report->status.image, .mountpoint = mountpoint};

    for (size_t i = 0; i < figures.count; i++) {
        const struct figure *const figure = &figures.list[i];
        const bool histogram = figure->type == FIGURE_LATENCY;
        const bool counter = figure->kind == STAT_COUNTER && !histogram;

        snprintf(metric.name, sizeof metric.name, "blkcache_%s%s", figure->key,
                 counter ? "_total" : "");
        printf("# HELP %s %s.\n", metric.name, figure->meaning);
        printf("# TYPE %s %s\n", metric.name,
               histogram ? "histogram"
               : counter ? "counter"
                         : "gauge");
        print_samples(&metric, figure);
    }
}
