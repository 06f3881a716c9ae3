/*
 * The thread that frees the oldest segment before it is needed, once its hot pages have been
 * appended again. It also stores the head when the log is idle, which proves the last commit whole.
 */
#ifndef CACHEFILE_RECLAIM_H
#define CACHEFILE_RECLAIM_H

#include "cachefile/state.h"

int reclaimer_start(struct cachefile *file);

/* After file->stopping has been announced, while the writer still runs. Also after a failed start.
 */
void reclaimer_stop(struct cachefile *file);

#endif
