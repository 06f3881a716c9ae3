/* Finding data and holes: the image's, with data wherever the log has changed pages. */
#ifndef CACHEFILE_SEEK_H
#define CACHEFILE_SEEK_H

#include "cachefile/state.h"

/* Takes a request of the client's, and ends it. No lock is held. */
void seek_start(struct cachefile *file, struct io_request *request);

#endif
