/* The client's reads: from the log if it has the page, and otherwise from the image. */
#ifndef CACHEFILE_READER_H
#define CACHEFILE_READER_H

#include "cachefile/state.h"

/* Reads that have been looked up. All zeros is none. */
struct routes {
    struct list device;
    struct list image;
    struct list zeros;
    struct list no_memory;
};

int reader_create(struct cachefile *file);

/* Once both stores have ended all requests. */
void reader_destroy(struct cachefile *file);

/* file->lock is held for these three. */
void reader_route(struct cachefile *file, struct io_request *request, struct routes *routes);
void reader_read_counts(const struct cachefile *file, struct cachefile_stats *stats);

/* True if reading the page does not need the image. With referenced, it counts as a use. */
bool reader_has_page(struct cachefile *file, page_id page, bool referenced);

/* Starts the reads. No lock is held. */
void reader_send(struct cachefile *file, struct routes *routes);

#endif
