#include "config.h"

#include "attach/wait_report.h"

#include <string.h>

#include "base/text.h"

#define FIRST_LINE_DELAY (2 * SECOND)
#define LINE_INTERVAL (10 * SECOND)

void wait_report_show(struct wait_report *report, const char *activity, uint64_t done,
                      uint64_t total)
{
    const uint64_t now = monotonic_now();
    const double share = (double)done / (double)max_u64(total, 1);

    if (report->activity == NULL || strcmp(report->activity, activity) != 0) {
        wait_report_end(report);
        report->activity = activity;
        report->progress = progress_start();
        report->log_due = report->progress.due == NEVER ? now + FIRST_LINE_DELAY : NEVER;
    }
    if (now >= report->progress.due) {
        progress_print(&report->progress, share, "%s: %s of %s", activity, text_of_size(done).text,
                       text_of_size(total).text);
    } else if (now >= report->log_due) {
        log_message(report->logger, BC_LOG_INFO, "%s: %s: %s of %s%s", report->name, activity,
                    text_of_size(done).text, text_of_size(total).text,
                    progress_describe(&report->progress, share).text);
        report->log_due = now + LINE_INTERVAL;
    }
}

void wait_report_relay(void *context, const char *activity, uint64_t done, uint64_t total)
{
    wait_report_show(context, activity, done, total);
}

void wait_report_end(struct wait_report *report)
{
    progress_clear(&report->progress);
    report->activity = NULL;
}
