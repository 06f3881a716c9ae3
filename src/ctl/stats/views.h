/* The ways of printing a report on standard output. */
#ifndef CTL_STATS_VIEWS_H
#define CTL_STATS_VIEWS_H

#include "control/protocol.h"

void view_text(const struct control_report *report);

/* A line of rates, and the names of its columns. */
void view_rates_header(const struct control_report *report);
void view_rates(const struct control_report *report);

/* These return the exit status. The second prints one line, and adds the period's length. */
int view_json(const struct control_report *report);
int view_json_period(const struct control_report *report);

void view_prometheus(const struct control_report *report, const char *mountpoint);

#endif
