#include "config.h"

#include "fuse/handles.h"

#include <errno.h>
#include <fcntl.h>

#include "base/monotonic.h"
#include "base/wait.h"

#define CLOSE_GRACE SECOND

void handles_init(struct handles *handles, struct volume *volume, struct invalidator *invalidator)
{
    *handles = (struct handles){.volume = volume, .invalidator = invalidator, .era = 1};
    pthread_mutex_init(&handles->lock, NULL);
    pthread_mutex_init(&handles->mark_lock, NULL);
    wait_init(&handles->closed);
}

void handles_destroy(struct handles *handles)
{
    for (const struct link *link; (link = list_pop(&handles->open)) != NULL;) {
        free(CONTAINER_OF(link, struct handle, link));
    }
    pthread_cond_destroy(&handles->closed);
    pthread_mutex_destroy(&handles->mark_lock);
    pthread_mutex_destroy(&handles->lock);
}

int handles_open(struct handles *handles, pid_t opener, int flags, struct handle **opened)
{
    struct handle *const handle = calloc(1, sizeof *handle);

    if (handle == NULL) {
        return -ENOMEM;
    }
    handle->opener = opener;
    handle->readable = (flags & O_ACCMODE) != O_WRONLY;
    handle->fresh = (flags & O_ACCMODE) != O_RDONLY;
    handle->flushed = handle_changes(handles, handle);

    pthread_mutex_lock(&handles->lock);
    const bool sealed = handles->sealed;
    if (!sealed) {
        list_prepend(&handles->open, &handle->link);
    }
    pthread_mutex_unlock(&handles->lock);
    if (sealed) {
        free(handle);
        return -ESHUTDOWN;
    }
    *opened = handle;
    return 0;
}

void handles_close(struct handles *handles, struct handle *handle)
{
    pthread_mutex_lock(&handles->lock);
    list_remove(&handles->open, &handle->link);
    pthread_cond_broadcast(&handles->closed);
    pthread_mutex_unlock(&handles->lock);
    free(handle);
}

bool handles_seal(struct handles *handles, uint32_t own)
{
    const uint64_t deadline = monotonic_now() + CLOSE_GRACE;

    pthread_mutex_lock(&handles->lock);
    while (handles->open.count > own && monotonic_now() < deadline) {
        wait_until(&handles->closed, &handles->lock, deadline);
    }
    const bool sealed = !handles->sealed && handles->open.count <= own;
    handles->sealed |= sealed;
    pthread_mutex_unlock(&handles->lock);
    return sealed;
}

void handles_unseal(struct handles *handles)
{
    pthread_mutex_lock(&handles->lock);
    handles->sealed = false;
    pthread_mutex_unlock(&handles->lock);
}

/* The rest of the static functions need mark_lock. */

static bool has_mark(const struct handles *handles, const struct handle *handle)
{
    return handle != NULL && handle->mark_era == handles->era;
}

static void set_mark(struct handles *handles, struct handle *handle, uint64_t mark)
{
    handle->mark = mark;
    handle->mark_era = handles->era;
    handles->any_mark = true;
}

static int zero_up_to(struct handles *handles, struct handle *handle, uint64_t end)
{
    const uint64_t start = handle->mark;

    if (!has_mark(handles, handle) || end <= start) {
        return 0;
    }
    const int error = volume_zero(handles->volume, IO_DISCARD, start, end - start);
    handle->changes++;
    invalidator_drop(handles->invalidator, start, end);
    if (error == 0) {
        handle->mark = end;
    }
    return error;
}

void handles_truncate_unnamed(struct handles *handles, pid_t caller, uint64_t length)
{
    wait_lock(&handles->mark_lock);
    pthread_mutex_lock(&handles->lock);
    for (const struct link *link = handles->open.first; link != NULL; link = link->next) {
        struct handle *const handle = CONTAINER_OF(link, struct handle, link);

        /*
         * Callers in other pid namespaces are all 0. Taking one for another is safe: a regular file
         * would have lost everything to this truncate, whoever made it.
         */
        if (handle->opener == caller && (caller != 0 || handle->fresh)) {
            if (atomic_exchange(&handle->fresh, false) && length == 0) {
                set_mark(handles, handle, 0);
            }
            break;
        }
    }
    pthread_mutex_unlock(&handles->lock);
    pthread_mutex_unlock(&handles->mark_lock);
}

int handles_truncate(struct handles *handles, struct handle *handle, uint64_t length)
{
    wait_lock(&handles->mark_lock);
    const int error = zero_up_to(handles, handle, length);
    if (error == 0) {
        set_mark(handles, handle, length);
    }
    pthread_mutex_unlock(&handles->mark_lock);
    return error;
}

int handles_extend(struct handles *handles, struct handle *handle, uint64_t length)
{
    wait_lock(&handles->mark_lock);
    const int error = zero_up_to(handles, handle, length);
    pthread_mutex_unlock(&handles->mark_lock);
    return error;
}

int handles_prepare_write(struct handles *handles, struct handle *handle, uint64_t *start,
                          uint64_t end)
{
    int error = 0;

    if (!handles->any_mark) {
        return 0;
    }
    wait_lock(&handles->mark_lock);
    if (has_mark(handles, handle)) {
        const uint64_t mark = handle->mark;

        error = zero_up_to(handles, handle, *start);
        *start = min_u64(*start, mark);
        handles->era++;
        set_mark(handles, handle, error == 0 ? max_u64(mark, end) : mark);
    } else {
        handles->era++;
        handles->any_mark = false;
    }
    pthread_mutex_unlock(&handles->mark_lock);
    return error;
}
