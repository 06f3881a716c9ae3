/* A report as a list of named figures, from which every kind of output is made. */
#ifndef CTL_STATS_FIGURES_H
#define CTL_STATS_FIGURES_H

#include <stdbool.h>
#include <stddef.h>

#include "control/protocol.h"

enum figure_type {
    FIGURE_NUMBER,
    FIGURE_BYTES,
    FIGURE_TIME, /* held in nanoseconds, and shown in seconds */
    FIGURE_TEXT,
    FIGURE_LATENCY,
    FIGURE_CURVE
};

struct figure {
    const char *key;
    const char *label; /* as in POOL_STATS */
    const char *meaning;
    enum stat_kind kind;
    enum figure_type type;
    bool missing; /* the daemon is too old to know it */
    bool is_auto; /* a setting whose value the daemon chooses */
    union {
        uint64_t number;
        const char *text;
        const struct histogram *latency;
        const struct control_status *curve;
    };
};

#define MAX_FIGURES 96

struct figures {
    size_t count;
    struct figure list[MAX_FIGURES];
};

/* Those that the daemon knows. They point into the report. */
struct figures figures_of(const struct control_report *report);

/* The percentiles that are shown of a latency. */
#define PERCENTILES 5
extern const struct percentile {
    const char *key;
    uint32_t thousandths;
} percentiles[PERCENTILES];

static inline double figure_miss_ratio(const struct control_point *point)
{
    return (double)point->miss_ratio / CONTROL_RATIO_UNIT;
}

/* True if the image is behind a connection that can be lost. */
bool figures_are_remote(const struct control_report *report);

struct figure_text {
    char text[32];
};

/* Exact, for programs: "5" or "0.000012". */
struct figure_text figure_seconds(uint64_t nanoseconds);

/* Rounded, for people: "350ns", "1.2ms" or "3h05m". */
struct figure_text figure_duration(uint64_t nanoseconds);

/* Such as "12.5", or "-" of nothing. Only none of the whole is 0.0, and only all of it 100.0. */
struct figure_text figure_percent(uint64_t part, uint64_t whole);

#endif
