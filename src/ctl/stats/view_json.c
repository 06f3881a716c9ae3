/* A report as one JSON object. */
#include "config.h"

#include <stdio.h>

#include "ctl/json.h"
#include "ctl/stats/figures.h"
#include "ctl/stats/views.h"

static struct json_object *describe_latency(const struct histogram *latency)
{
    struct json_object *const object = json_object_new_object();

    json_add_number(object, "count", histogram_count(latency));
    json_add_decimal(object, "sum", figure_seconds(latency->sum).text);
    for (size_t i = 0; i < PERCENTILES; i++) {
        const uint64_t duration = histogram_quantile(latency, percentiles[i].thousandths);

        json_add_decimal(object, percentiles[i].key, figure_seconds(duration).text);
    }
    return object;
}

static struct json_object *describe_curve(const struct control_status *status)
{
    struct json_object *const list = json_object_new_array();

    for (uint64_t i = 0; i < status->point_count; i++) {
        struct json_object *const point = json_object_new_object();
        char ratio[32];

        snprintf(ratio, sizeof ratio, "%.4f", figure_miss_ratio(&status->points[i]));
        json_add_number(point, "cache_bytes", status->points[i].cache_bytes);
        json_add_decimal(point, "miss_ratio", ratio);
        json_object_array_add(list, point);
    }
    return list;
}

static struct json_object *describe(const struct control_report *report)
{
    const struct figures figures = figures_of(report);
    struct json_object *const object = json_object_new_object();

    for (size_t i = 0; i < figures.count; i++) {
        const struct figure *const figure = &figures.list[i];

        switch (figure->type) {
        case FIGURE_NUMBER:
        case FIGURE_BYTES:
            json_add_number(object, figure->key, figure->number);
            break;
        case FIGURE_TIME:
            json_add_decimal(object, figure->key, figure_seconds(figure->number).text);
            break;
        case FIGURE_TEXT:
            json_add_text(object, figure->key, figure->text);
            break;
        case FIGURE_LATENCY:
            json_object_object_add(object, figure->key, describe_latency(figure->latency));
            break;
        case FIGURE_CURVE:
            json_object_object_add(object, figure->key, describe_curve(figure->curve));
            break;
        }
    }
    return object;
}

int view_json(const struct control_report *report)
{
    return json_print(describe(report));
}

int view_json_period(const struct control_report *report)
{
    struct json_object *const object = describe(report);

    json_add_decimal(object, "period_seconds", figure_seconds(report->elapsed).text);
    return json_print_line(object);
}
