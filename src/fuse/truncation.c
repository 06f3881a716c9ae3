#include "config.h"

#include "fuse/truncation.h"

#include <unistd.h>

#include "fuse/loop.h"

void truncation_init(struct truncation *truncation, struct handles *handles, struct volume *volume,
                     struct invalidator *invalidator)
{
    *truncation = (struct truncation){
        .handles = handles, .volume = volume, .invalidator = invalidator, .era = 1};
    pthread_mutex_init(&truncation->lock, NULL);
}

void truncation_destroy(struct truncation *truncation)
{
    pthread_mutex_destroy(&truncation->lock);
}

static bool has_mark(const struct truncation *truncation, const struct handle *handle)
{
    return handle != NULL && handle->mark_era == truncation->era;
}

static void set_mark(struct truncation *truncation, struct handle *handle, uint64_t mark)
{
    truncation->count += !has_mark(truncation, handle);
    truncation->latest = handle->mark = mark;
    handle->mark_era = truncation->era;
}

/*
 * Takes the lock, and zeroes the gap from the handle's mark up to *start, if there is one. *start
 * then becomes the gap's start.
 */
static int lock_and_zero_gap(struct truncation *truncation, struct handle *handle, uint64_t *start)
{
    const uint64_t end = *start;

    wait_lock(&truncation->lock);
    if (has_mark(truncation, handle) && handle->mark < end && truncation->invalidator->needed) {
        /* A dirty mapped page would land on the zeros later. Its write needs the lock. */
        const uint64_t mark = handle->mark;

        pthread_mutex_unlock(&truncation->lock);
        invalidator_drop(truncation->invalidator, mark, end);
        wait_lock(&truncation->lock);
    }
    if (!has_mark(truncation, handle) || handle->mark >= end) {
        return 0;
    }
    *start = handle->mark;

    struct request zeroing = {REQUEST_DISCARD, *start, end - *start, .deadline = loop_deadline()};
    const int error = (int)volume_serve(truncation->volume, &zeroing);
    handle->changes++;
    if (error == 0) {
        set_mark(truncation, handle, end);
    }
    return error;
}

static void mark_at_start(struct handle *handle, void *context)
{
    set_mark(context, handle, 0);
}

void truncation_by_name(struct truncation *truncation, pid_t caller, uint64_t length)
{
    /* Taking a truncate by path for O_TRUNC is safe: a regular file would have lost all to it. */
    if (length == 0) {
        wait_lock(&truncation->lock);
        handles_use_fresh(truncation->handles, caller, mark_at_start, truncation);
        pthread_mutex_unlock(&truncation->lock);
    }
}

static int resize(struct truncation *truncation, struct handle *handle, uint64_t length,
                  bool truncate)
{
    uint64_t start = length;
    const int error = lock_and_zero_gap(truncation, handle, &start);

    if (error == 0 && truncate) {
        set_mark(truncation, handle, length);
    }
    pthread_mutex_unlock(&truncation->lock);
    invalidator_drop(truncation->invalidator, start, length);
    return error;
}

bool truncation_has_gap(struct truncation *truncation, const struct handle *handle, uint64_t length)
{
    wait_lock(&truncation->lock);
    const bool has_gap = has_mark(truncation, handle) && handle->mark < length;
    pthread_mutex_unlock(&truncation->lock);
    return has_gap;
}

int truncation_by_handle(struct truncation *truncation, struct handle *handle, uint64_t length)
{
    return resize(truncation, handle, length, true);
}

int truncation_extend(struct truncation *truncation, struct handle *handle, uint64_t length)
{
    return resize(truncation, handle, length, false);
}

/*
 * Nothing says whose mapping a page belongs to. One that a regular file would still have may well
 * be the marked handle's own, and whoever changed it, it is no reason to spare what lies beyond.
 */
static bool is_below_the_only_mark(const struct truncation *truncation, uint64_t end)
{
    return truncation->count == 1 && end < truncation->latest + (uint64_t)sysconf(_SC_PAGESIZE);
}

int truncation_prepare_write(struct truncation *truncation, struct handle *handle, uint64_t *start,
                             uint64_t end)
{
    if (truncation->count == 0) {
        return 0;
    }
    const int error = lock_and_zero_gap(truncation, handle, start);
    const bool marked = has_mark(truncation, handle);

    if (handle != NULL || !is_below_the_only_mark(truncation, end)) {
        truncation->era++;
        /* Never 0 in between, which would let another handle's write slip past. */
        truncation->count = marked;
    }
    if (marked) {
        handle->mark_era = truncation->era;
        set_mark(truncation, handle, error == 0 ? max_u64(handle->mark, end) : handle->mark);
    }
    pthread_mutex_unlock(&truncation->lock);
    return error;
}
