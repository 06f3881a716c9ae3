/* Finding who holds an open file description lock, which fcntl does not tell. */
#ifndef IMAGE_LOCK_HOLDER_H
#define IMAGE_LOCK_HOLDER_H

#include <sys/types.h>

/* Another process that locks any of these bytes of the file, or 0 if /proc shows none. */
pid_t lock_holder_find(int descriptor, off_t first, off_t last);

#endif
