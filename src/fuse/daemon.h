/* The process: going into the background, and signals. */
#ifndef FUSE_DAEMON_H
#define FUSE_DAEMON_H

#include "base/log.h"

/*
 * Forks, before any thread exists, and returns in the child only. The parent exits with 0 once the
 * child calls daemon_ready, and otherwise with 1 when the child has ended.
 */
int daemon_fork(struct failure *failure);

/* Leaves the working directory, and after daemon_fork also the terminal and the parent. */
void daemon_ready(void);

/* Keeps the kernel from waiting for this process in order to find memory for it, where allowed. */
void daemon_prepare(void);

/* From here on the signals that end the daemon only make the returned descriptor readable. */
int daemon_catch_signals(struct failure *failure);

#endif
