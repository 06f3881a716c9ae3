/*
 * What a truncate means. It changes nothing, as on a disk, but sets the handle's mark: where a
 * regular file would now end. When that handle writes or extends beyond its mark, the gap is
 * zeroed, as a regular file would have it, and the mark moves. A write through any other handle
 * cancels the mark, so nothing that a regular file would have kept is ever zeroed.
 */
#ifndef FUSE_TRUNCATION_H
#define FUSE_TRUNCATION_H

#include "fuse/handles.h"
#include "fuse/invalidator.h"
#include "volume/volume.h"

struct truncation {
    struct handles *handles;
    struct volume *volume;
    struct invalidator *invalidator;

    pthread_mutex_t lock;   /* guards the rest; held while a gap is zeroed */
    uint64_t era;           /* moves on to cancel all marks */
    _Atomic uint64_t count; /* handles that were marked in this era; also read without the lock */
    uint64_t latest;        /* the mark that was set last */
};

void truncation_init(struct truncation *truncation, struct handles *handles, struct volume *volume,
                     struct invalidator *invalidator);
void truncation_destroy(struct truncation *truncation);

/* A truncate that names no handle: the second half of an open with O_TRUNC, or one by path. */
void truncation_by_name(struct truncation *truncation, pid_t caller, uint64_t length);

/* True if a truncate to this length would zero something. */
bool truncation_has_gap(struct truncation *truncation, const struct handle *handle,
                        uint64_t length);

int truncation_by_handle(struct truncation *truncation, struct handle *handle, uint64_t length);

/* The handle makes the file at least this long, without writing. */
int truncation_extend(struct truncation *truncation, struct handle *handle, uint64_t length);

/*
 * To be called before bytes [*start, end) are written; with NULL for mapped pages. If it zeroes a
 * gap before them, *start becomes the start of that, for the caller to invalidate after the write.
 */
int truncation_prepare_write(struct truncation *truncation, struct handle *handle, uint64_t *start,
                             uint64_t end);

#endif
