#include "config.h"

#include "fuse/truncation.h"

#include <unistd.h>

#include "base/wait.h"

void marks_init(struct marks *marks, struct handles *handles, struct volume *volume,
                struct invalidator *invalidator)
{
    *marks =
        (struct marks){.handles = handles, .volume = volume, .invalidator = invalidator, .era = 1};
    pthread_mutex_init(&marks->lock, NULL);
}

void marks_destroy(struct marks *marks)
{
    pthread_mutex_destroy(&marks->lock);
}

static bool has_mark(const struct marks *marks, const struct handle *handle)
{
    return handle != NULL && handle->mark_era == marks->era;
}

static void set_mark(struct marks *marks, struct handle *handle, uint64_t mark)
{
    marks->count += !has_mark(marks, handle);
    marks->latest = handle->mark = mark;
    handle->mark_era = marks->era;
}

/*
 * Takes the lock, and zeroes the gap from the handle's mark up to *start, if there is one. *start
 * then becomes the gap's start.
 */
static int lock_and_zero_gap(struct marks *marks, struct handle *handle, uint64_t *start)
{
    const uint64_t end = *start;

    wait_lock(&marks->lock);
    if (has_mark(marks, handle) && handle->mark < end && marks->invalidator->needed) {
        /* A dirty mapped page would land on the zeros later. Its write needs the lock. */
        const uint64_t mark = handle->mark;

        pthread_mutex_unlock(&marks->lock);
        invalidator_drop(marks->invalidator, mark, end);
        wait_lock(&marks->lock);
    }
    if (!has_mark(marks, handle) || handle->mark >= end) {
        return 0;
    }
    *start = handle->mark;
    const int error = volume_zero(marks->volume, IO_DISCARD, *start, end - *start);
    handle->changes++;
    if (error == 0) {
        set_mark(marks, handle, end);
    }
    return error;
}

static void mark_at_start(struct handle *handle, void *context)
{
    set_mark(context, handle, 0);
}

void marks_truncate_unnamed(struct marks *marks, pid_t caller, uint64_t length)
{
    /* Taking a truncate by path for O_TRUNC is safe: a regular file would have lost all to it. */
    if (length == 0) {
        wait_lock(&marks->lock);
        handles_use_fresh(marks->handles, caller, mark_at_start, marks);
        pthread_mutex_unlock(&marks->lock);
    }
}

static int resize(struct marks *marks, struct handle *handle, uint64_t length, bool truncate)
{
    uint64_t start = length;
    const int error = lock_and_zero_gap(marks, handle, &start);

    if (error == 0 && truncate) {
        set_mark(marks, handle, length);
    }
    pthread_mutex_unlock(&marks->lock);
    invalidator_drop(marks->invalidator, start, length);
    return error;
}

bool marks_has_gap(struct marks *marks, const struct handle *handle, uint64_t length)
{
    wait_lock(&marks->lock);
    const bool has_gap = has_mark(marks, handle) && handle->mark < length;
    pthread_mutex_unlock(&marks->lock);
    return has_gap;
}

int marks_truncate(struct marks *marks, struct handle *handle, uint64_t length)
{
    return resize(marks, handle, length, true);
}

int marks_extend(struct marks *marks, struct handle *handle, uint64_t length)
{
    return resize(marks, handle, length, false);
}

/*
 * Nothing says whose mapping a page belongs to. One that a regular file would still have may well
 * be the marked handle's own, and whoever changed it, it is no reason to spare what lies beyond.
 */
static bool is_below_the_only_mark(const struct marks *marks, uint64_t end)
{
    return marks->count == 1 && end < marks->latest + (uint64_t)sysconf(_SC_PAGESIZE);
}

int marks_prepare_write(struct marks *marks, struct handle *handle, uint64_t *start, uint64_t end)
{
    if (marks->count == 0) {
        return 0;
    }
    const int error = lock_and_zero_gap(marks, handle, start);
    const bool marked = has_mark(marks, handle);

    if (handle != NULL || !is_below_the_only_mark(marks, end)) {
        marks->era++;
        /* Never 0 in between, which would let another handle's write slip past. */
        marks->count = marked;
    }
    if (marked) {
        handle->mark_era = marks->era;
        set_mark(marks, handle, error == 0 ? max_u64(handle->mark, end) : handle->mark);
    }
    pthread_mutex_unlock(&marks->lock);
    return error;
}
