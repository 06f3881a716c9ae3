/* Signals. The daemon has the only copy of dirty pages, so none that can be caught may kill it. */
#ifndef DAEMON_SIGNALS_H
#define DAEMON_SIGNALS_H

#include "base/log.h"

enum signal_action {
    SIGNAL_IGNORE,
    SIGNAL_REOPEN_LOG,
    SIGNAL_STOP
};

/* Ignores the signals that the daemon's own writes can raise. */
void signals_prepare(void);

/* From here on, a signal that would end the process only makes the returned descriptor readable. */
int signals_catch(struct failure *failure);

/* Reads one signal from that descriptor, and says what it asks for. */
enum signal_action signals_take(int descriptor, const struct logger *logger);

#endif
