/* Witnesses: checksums of a few of the image's pages, which tell it from another image. */
#ifndef CACHEFILE_WITNESS_H
#define CACHEFILE_WITNESS_H

#include "cachefile/state.h"

/* Chooses pages, and reads them into file->facts. Those that cannot be read are left out. */
int witness_take(struct cachefile *file, struct store *image);

/* Compares them with the image, except for those that a cut-off batch may have changed. */
int witness_compare(struct cachefile *file, struct store *image, bool *same);

/* Once the image's store has ended the reads that were given up on. */
void witness_release(struct cachefile *file);

#endif
