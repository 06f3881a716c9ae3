/* Getting a mount's statistics, from a daemon of any release. */
#ifndef CTL_STATS_SAMPLE_H
#define CTL_STATS_SAMPLE_H

#include "control/protocol.h"
#include "ctl/target.h"

/*
 * Opens a target that has been found, makes a request for a report, and closes it again. The
 * process keeps its identity. Returns 0 or a negative errno.
 */
int sample_take(const struct target *target, unsigned long request, struct control_report *report);

/* False if the daemon has only CONTROL_STATUS. Then all beyond that is 0, but for the times. */
static inline bool sample_is_full(const struct control_report *report)
{
    return report->stat_count > 0;
}

#endif
