/* Reading the log. It is the same after a crash as after an unmount, and writes nothing. */
#ifndef CACHEFILE_RECOVER_H
#define CACHEFILE_RECOVER_H

#include "cachefile/state.h"

/* Sets up the ring and the findings, from file->stored and file->facts. */
int recover_log(struct cachefile *file, const struct layout *layout);

#endif
