/* The process: going into the background. */
#ifndef DAEMON_BACKGROUND_H
#define DAEMON_BACKGROUND_H

#include "base/log.h"
#include "image/source.h"

/*
 * Forks, before any thread exists, and returns in the child only. The parent exits with 0 once the
 * child calls daemon_ready, and otherwise with 1 when the child has ended.
 */
int daemon_fork(const struct image_source *image, struct failure *failure);

/*
 * Leaves the working directory. After daemon_fork it also leaves the terminal and the parent, and
 * closes the caller's descriptors, except those that the image's URI names.
 */
void daemon_ready(void);

/* Keeps the kernel from waiting for this process in order to find memory for it, where allowed. */
void daemon_prepare(void);

#endif
