/*
 * The log holds whole pages. A change to a last page that is not whole would therefore hide, and
 * then overwrite, whatever a larger image has in the rest of it. So the recorded size moves only
 * when no such change is left to drain, and before any change past it is made.
 */
#include "config.h"

#include "cachefile/grow.h"

#include <errno.h>

#include "cachefile/cachefile.h"

/* The lock is held. If an older change to the page is undrained, so is its newest. */
static bool partial_page_has_changes(const struct cachefile *file)
{
    const page_id page = file->facts.bytes / PAGE_BYTES;
    const uint64_t position = ring_find(&file->ring, page);

    return file->facts.bytes % PAGE_BYTES != 0 &&
           ((position != NO_POSITION && ring_is_dirty(&file->ring, position)) ||
            ranges_find(&file->ring.zeroed, page) != NULL);
}

bool cachefile_holds_growth_back(struct cachefile *file)
{
    pthread_mutex_lock(&file->lock);
    const bool holds = partial_page_has_changes(file);
    pthread_mutex_unlock(&file->lock);
    return holds;
}

static int drain_partial_page(struct cachefile *file, struct failure *failure)
{
    pthread_mutex_lock(&file->lock);
    const bool needed = partial_page_has_changes(file);
    pthread_mutex_unlock(&file->lock);

    if (!needed) {
        return 0;
    }
    if (file->store.read_only) {
        return FAIL(failure, -EROFS,
                    "%s: holds a change to the last page, which a writable mount must drain first",
                    file->options.name);
    }
    const struct cachefile_drain drain = cachefile_begin_drain(file);
    return cachefile_await_drain(file, &drain, NEVER, failure);
}

static int check_size(const struct cachefile *file, uint64_t bytes, struct failure *failure)
{
    return bytes <= MAX_IMAGE_PAGES * PAGE_BYTES
               ? 0
               : FAIL(failure, -EFBIG, "%s: cannot cache an image of more than 1 EiB",
                      file->options.name);
}

/* Draining now leaves little for the second step, for which the client holds requests back. */
int grow_prepare(struct store *store, uint64_t least, uint64_t *bytes, struct failure *failure)
{
    struct cachefile *const file = CONTAINER_OF(store, struct cachefile, store);
    int error = check_size(file, least, failure);

    error = error != 0 ? error : store_prepare_growth(store->lower, least, bytes, failure);
    error = error != 0 ? error : check_size(file, *bytes, failure);
    return error != 0 || *bytes == store_bytes(store) ? error : drain_partial_page(file, failure);
}

static int record_size(struct cachefile *file, uint64_t bytes)
{
    pthread_mutex_lock(&file->lock);
    file->facts.bytes = bytes;
    pthread_mutex_unlock(&file->lock);
    return state_checkpoint(file);
}

int grow_complete(struct store *store, uint64_t bytes, struct failure *failure)
{
    struct cachefile *const file = CONTAINER_OF(store, struct cachefile, store);
    int error = drain_partial_page(file, failure);

    if (error != 0) {
        return error;
    }
    error = record_size(file, bytes);
    error = error != 0 ? state_fail(file, failure, error, "write the cache file")
                       : store_grow(store->lower, bytes, failure);
    if (error != 0) {
        record_size(file, store_bytes(store));
    }
    return error;
}
