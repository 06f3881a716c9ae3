/*
 * The disk scheduler: a store over one image. A worker thread keeps many requests in flight. It
 * merges reads or writes of neighbouring pages, and lets foreground requests overtake background
 * ones without starving them. If a merged request fails, each page is tried by itself, so an error
 * reaches only the pages that have it.
 */
#ifndef SCHED_SCHEDULER_H
#define SCHED_SCHEDULER_H

#include "base/log.h"
#include "image/image.h"
#include "store/store.h"

#define SCHEDULER_DEFAULT_DEPTH 64
#define SCHEDULER_MAX_DEPTH 1024

enum io_engine {
    IO_ENGINE_AUTO,
    IO_ENGINE_URING,
    IO_ENGINE_THREADS
};

/* Indexed by enum io_engine; ends with NULL. */
extern const char *const io_engine_names[];

/* The image must outlive the store. */
int scheduler_create(struct image *image, enum io_engine engine, uint32_t depth,
                     const struct logger *logger, struct store **created, struct failure *failure);

/* These two take a store that scheduler_create made. The name is "uring", "threads" or its image's.
 */
const char *scheduler_engine_name(const struct store *store);
struct image *scheduler_image(const struct store *store);

#endif
