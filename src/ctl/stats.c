/* blkcachectl stats. */
#include "config.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/parse.h"
#include "base/program.h"
#include "base/util.h"
#include "ctl/commands.h"
#include "ctl/stats/sample.h"
#include "ctl/stats/views.h"

/* The mount is busy while it is being asked, so that must stay a small share of the time. */
#define LEAST_INTERVAL (10 * MILLISECOND)

#define READ_ACTION "read its statistics"

struct watch {
    struct syntax syntax;
    int json;
    int prometheus;
    int reset;
    uint64_t interval; /* 0 for one report */
    struct target target;
    uint64_t lines; /* of rates, so far */
};

static int take_interval(struct syntax *syntax, int option, char *value)
{
    struct watch *const watch = CONTAINER_OF(syntax, struct watch, syntax);

    (void)option;
    if (parse_seconds(value, &watch->interval) != 0 || watch->interval < LEAST_INTERVAL) {
        return program_say(EXIT_USAGE,
                           "--interval \"%s\" is not a number of seconds from 0.01 up, such as 5",
                           value);
    }
    return GO_ON;
}

static int print_once(const struct watch *watch, const struct control_report *report)
{
    if (watch->json) {
        return view_json(report);
    }
    if (watch->prometheus) {
        view_prometheus(report, watch->target.mountpoint);
    } else {
        view_text(report);
    }
    return EXIT_SUCCESS;
}

/* Once on a pipe, and on a terminal whenever the last one is about to scroll away. */
static bool header_is_due(uint64_t lines)
{
    struct winsize window = {0};

    ioctl(STDOUT_FILENO, TIOCGWINSZ, &window);
    return window.ws_row > 2 ? lines % (window.ws_row - 2U) == 0 : lines == 0;
}

static int print_period(struct watch *watch, const struct control_report *report)
{
    int status = EXIT_SUCCESS;

    if (watch->json) {
        status = view_json_period(report);
    } else if (watch->prometheus) {
        view_prometheus(report, watch->target.mountpoint);
        putchar('\n');
    } else {
        if (header_is_due(watch->lines++)) {
            view_rates_header(report);
        }
        view_rates(report);
    }
    /* program_finish says why. */
    return fflush(stdout) == 0 && !ferror(stdout) ? status : EXIT_FAILURE;
}

/* Prints each period until the mount that gave the first report has gone. */
static int follow(struct watch *watch, const struct control_report *first)
{
    const struct target *const target = &watch->target;
    /* Prometheus takes its own differences. */
    const unsigned long request = watch->prometheus ? CONTROL_REPORT : CONTROL_TOTALS;
    uint64_t due = monotonic_now();
    struct control_report earlier;
    struct control_report latest;

    int error = sample_take(target, request, &earlier);
    /* An old daemon does not say for how long it has counted. */
    int status = sample_is_full(first) || watch->prometheus ? print_period(watch, first) : 0;

    while (status == 0 && error == 0) {
        const uint64_t now = monotonic_now();

        due = (due + watch->interval > now ? due : now) + watch->interval;
        if (target_await_unmount(target, due)) {
            break;
        }
        error = sample_take(target, request, &latest);
        if (error == -ESHUTDOWN) {
            error = 0; /* the file cannot be opened during an unmount, which may yet fail */
        } else if (error == 0 && latest.mounted_at != first->mounted_at) {
            break;
        } else if (error == 0) {
            struct control_report period = latest;

            if (!watch->prometheus) {
                control_report_subtract(&period, &earlier);
            }
            status = print_period(watch, &period);
            earlier = latest;
        }
    }
    return error == 0 || target_has_gone(target) ? status
                                                 : target_complain(target, READ_ACTION, -error);
}

int command_stats(int argc, char **argv)
{
    struct watch watch = {.syntax = {.take = take_interval, .operand_name = "TARGET"}};
    const struct option options[] = {
        {"json", no_argument, &watch.json, true},
        {"prometheus", no_argument, &watch.prometheus, true},
        {"interval", required_argument, NULL, 'i'},
        {"reset", no_argument, &watch.reset, true},
        HELP_OPTION,
        {0},
    };
    struct control_report report;

    watch.syntax.options = options;
    const int status = syntax_parse(&watch.syntax, argc, argv);
    if (status != GO_ON) {
        return status;
    }
    if (watch.json && watch.prometheus) {
        return program_say(EXIT_USAGE, "give --json or --prometheus, not both");
    }
    if (target_find(&watch.target, watch.syntax.operand) != 0) {
        return EXIT_FAILURE;
    }
    const int error =
        sample_take(&watch.target, watch.reset ? CONTROL_RESET : CONTROL_REPORT, &report);
    if (error != 0) {
        return target_complain(&watch.target, watch.reset ? "reset its statistics" : READ_ACTION,
                               -error);
    }
    return watch.interval > 0 ? follow(&watch, &report) : print_once(&watch, &report);
}
