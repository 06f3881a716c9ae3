#include "config.h"

#include "replay/plot.h"

#include <errno.h>
#include <math.h>
#include <string.h>

#include "base/text.h"
#include "base/util.h"
#include "replay/output.h"

/* In pixels. */
enum {
    WIDTH = 760,
    HEIGHT = 460,
    LEFT = 70,
    RIGHT = 610,
    TOP = 50,
    BOTTOM = 400,
    INSET = 14, /* of the first and the last size from the ends of their axis */
    LABEL_WIDTH = 48,
    LEGEND_ROW = 22
};

#define TITLE_CHARACTERS 56

struct plot {
    FILE *out;
    const struct simulation *simulation;
    size_t order[MAX_SIZES]; /* of the sizes, from the smallest */
    double step;             /* between the labels of miss ratios */
    int steps;
};

/* At most limit characters of any bytes, as XML text. */
static void put_text(FILE *out, const char *text, size_t limit)
{
    char escaped[4 * PATH_MAX];
    char valid[4 * PATH_MAX];

    text_escape(escaped, sizeof escaped, text);
    text_to_utf8(valid, sizeof valid, escaped);
    for (const char *next = valid; *next != '\0'; next++) {
        if ((*next & 0xc0) != 0x80 && limit-- == 0) {
            fputs("&#x2026;", out);
            break;
        }
        /* U+FFFE and U+FFFF are valid in UTF-8, but not in XML. */
        if (strncmp(next, "\xef\xbf\xbe", 3) == 0 || strncmp(next, "\xef\xbf\xbf", 3) == 0) {
            fputs("&#xfffd;", out);
            next += 2;
        } else if (strchr("<>&", *next) != NULL) {
            fputs(*next == '<' ? "&lt;" : *next == '>' ? "&gt;" : "&amp;", out);
        } else {
            fputc(*next, out);
        }
    }
}

static void choose_scales(struct plot *plot)
{
    static const double steps[] = {0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2};
    const struct simulation *const simulation = plot->simulation;
    double highest = 0;

    for (size_t size = 0; size < simulation->size_count; size++) {
        size_t place = size;

        for (; place > 0 && simulation->frames[plot->order[place - 1]] > simulation->frames[size];
             place--) {
            plot->order[place] = plot->order[place - 1];
        }
        plot->order[place] = size;
        for (size_t policy = 0; policy < simulation->policy_count; policy++) {
            highest = fmax(highest, simulation_miss_ratio(simulation, size, policy));
        }
    }
    for (size_t i = 0; i < LENGTH(steps) && (i == 0 || plot->steps > 8); i++) {
        plot->step = steps[i];
        plot->steps = (int)ceil(highest / plot->step);
    }
}

static uint32_t frames_at(const struct plot *plot, size_t place)
{
    return plot->simulation->frames[plot->order[place]];
}

static uint32_t most_frames(const struct plot *plot)
{
    return frames_at(plot, plot->simulation->size_count - 1);
}

static double x_of(const struct plot *plot, uint64_t frames)
{
    const double least = log2(frames_at(plot, 0));
    const double span = log2(most_frames(plot)) - least;
    const double share = span > 0 ? (log2((double)frames) - least) / span : 0.5;

    return LEFT + INSET + share * (RIGHT - LEFT - 2 * INSET);
}

static double y_of(const struct plot *plot, double miss_ratio)
{
    return BOTTOM - miss_ratio / (plot->step * plot->steps) * (BOTTOM - TOP);
}

/* Draws a tick, unless its label would start before free_from. Returns the next free_from. */
static double draw_size_tick(const struct plot *plot, uint64_t frames, double free_from)
{
    const double x = x_of(plot, frames);

    if (x < free_from) {
        return free_from;
    }
    fprintf(plot->out, "<path d='M%.1f %dV%d' stroke='#ddd'/>\n", x, TOP, BOTTOM + 5);
    fprintf(plot->out, "<text x='%.1f' y='%d' text-anchor='middle'>%s</text>\n", x, BOTTOM + 20,
            text_of_size(frames * PAGE_BYTES).text);
    return x + LABEL_WIDTH;
}

/* At powers of two, or at the sizes themselves if they are too close for two of those to fit. */
static void draw_size_ticks(const struct plot *plot)
{
    const uint64_t least = frames_at(plot, 0);
    double free_from = 0;

    if (most_frames(plot) < 4 * least) {
        for (size_t place = 0; place < plot->simulation->size_count; place++) {
            free_from = draw_size_tick(plot, frames_at(plot, place), free_from);
        }
        return;
    }
    for (uint64_t frames = 1; frames <= most_frames(plot); frames *= 2) {
        if (frames >= least) {
            free_from = draw_size_tick(plot, frames, free_from);
        }
    }
}

static void draw_axes(const struct plot *plot)
{
    FILE *const out = plot->out;

    for (int i = 0; i <= plot->steps; i++) {
        const double y = y_of(plot, i * plot->step);

        fprintf(out, "<path d='M%d %.1fH%d' stroke='#ddd'/>\n", LEFT, y, RIGHT);
        fprintf(out, "<text x='%d' y='%.1f' text-anchor='end'>%g</text>\n", LEFT - 8, y + 4,
                i * plot->step);
    }
    draw_size_ticks(plot);
    fprintf(out, "<path d='M%d %dV%dH%d' fill='none' stroke='#444'/>\n", LEFT, TOP, BOTTOM, RIGHT);
    fprintf(out, "<text x='%d' y='%d' text-anchor='middle'>Cache size (bytes, log scale)</text>\n",
            (LEFT + RIGHT) / 2, BOTTOM + 44);
    fprintf(
        out,
        "<text transform='translate(20 %d) rotate(-90)' text-anchor='middle'>Miss ratio</text>\n",
        (TOP + BOTTOM) / 2);
}

/* Shapes tell the curves apart where colours do not. */
static void draw_mark(FILE *out, size_t policy, double x, double y)
{
    static const char *const shapes[] = {
        "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0 -8 0",
        "m-3.5 -3.5h7v7h-7z",
        "m0 -4.5l4.5 8h-9z",
        "m0 -5l5 5l-5 5l-5 -5z",
        "m0 4.5l4.5 -8h-9z",
        "m-4 -4l8 8m0 -8l-8 8",
    };

    fprintf(out, "<path d='M%.1f %.1f%s' stroke-width='1.5' stroke-dasharray='none'/>\n", x, y,
            shapes[policy % LENGTH(shapes)]);
}

/* The curve, and its row of the legend. */
static void draw_policy(const struct plot *plot, size_t policy)
{
    /* Okabe and Ito's, which colour-blind readers can tell apart. */
    static const char *const colours[] = {"#0072b2", "#d55e00", "#009e73",
                                          "#cc79a7", "#e69f00", "#56b4e9"};
    const struct simulation *const simulation = plot->simulation;
    const bool bound = simulation->policies[policy] == &policy_opt;
    const int row = TOP + 8 + LEGEND_ROW * (int)policy;
    FILE *const out = plot->out;
    double heights[MAX_SIZES];

    fprintf(out, "<g fill='none' stroke='%s' stroke-width='2'%s>\n<polyline points='",
            bound ? "#000" : colours[policy % LENGTH(colours)],
            bound ? " stroke-dasharray='6 4'" : "");
    for (size_t place = 0; place < simulation->size_count; place++) {
        heights[place] = y_of(plot, simulation_miss_ratio(simulation, plot->order[place], policy));
        fprintf(out, "%s%.1f,%.1f", place > 0 ? " " : "", x_of(plot, frames_at(plot, place)),
                heights[place]);
    }
    fprintf(out, "'/>\n<path d='M%d %dh36'/>\n", RIGHT + 20, row);
    for (size_t place = 0; place < simulation->size_count; place++) {
        draw_mark(out, policy, x_of(plot, frames_at(plot, place)), heights[place]);
    }
    draw_mark(out, policy, RIGHT + 38, row);
    fprintf(out, "</g>\n<text x='%d' y='%d'>%s</text>\n", RIGHT + 64, row + 4,
            simulation->policies[policy]->name);
}

static void draw(struct plot *plot, const char *trace)
{
    const char *const slash = strrchr(trace, '/');
    FILE *const out = plot->out;

    choose_scales(plot);
    fprintf(out,
            "<?xml version='1.0' encoding='UTF-8'?>\n"
            "<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' viewBox='0 0 %d %d' "
            "font-family='sans-serif' font-size='13'>\n<title>Miss ratios of ",
            WIDTH, HEIGHT, WIDTH, HEIGHT);
    put_text(out, slash != NULL ? slash + 1 : trace, SIZE_MAX);
    fprintf(out,
            "</title>\n<rect width='100%%' height='100%%' fill='#fff'/>\n"
            "<text x='%d' y='28' font-size='16'>Miss ratios of ",
            LEFT);
    put_text(out, slash != NULL ? slash + 1 : trace, TITLE_CHARACTERS);
    fputs("</text>\n", out);
    draw_axes(plot);
    for (size_t policy = 0; policy < plot->simulation->policy_count; policy++) {
        draw_policy(plot, policy);
    }
    fputs("</svg>\n", out);
}

int plot_save(const struct simulation *simulation, const char *trace, const char *path,
              struct failure *failure)
{
    char *bytes = NULL;
    size_t length = 0;
    struct plot plot = {.out = open_memstream(&bytes, &length), .simulation = simulation};
    bool drawn = plot.out != NULL;

    if (drawn) {
        draw(&plot, trace);
        drawn = !ferror(plot.out);
        drawn &= fclose(plot.out) == 0;
    }
    const int error = drawn ? output_write(path, bytes, length, failure)
                            : FAIL(failure, -ENOMEM, "out of memory");
    free(bytes);
    return error;
}
