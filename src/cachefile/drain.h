/* The thread that decides when to drain, and records each batch in the superblock. */
#ifndef CACHEFILE_DRAIN_H
#define CACHEFILE_DRAIN_H

#include "cachefile/state.h"

int drainer_start(struct cachefile *file);

/* After file->stopping has been announced. Both also undo a start that failed. */
void drainer_stop(struct cachefile *file);

/* Once the image's store has ended all requests. */
void drainer_destroy(struct cachefile *file);

#endif
