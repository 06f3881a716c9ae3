#include "config.h"

#include "fuse/handles.h"

#include <errno.h>
#include <fcntl.h>

#include "base/monotonic.h"
#include "base/util.h"
#include "base/wait.h"

#define CLOSE_GRACE SECOND

void handles_init(struct handles *handles)
{
    *handles = (struct handles){0};
    pthread_mutex_init(&handles->lock, NULL);
    wait_init(&handles->closed);
}

void handles_destroy(struct handles *handles)
{
    for (const struct link *link; (link = list_pop(&handles->open)) != NULL;) {
        free(CONTAINER_OF(link, struct handle, link));
    }
    pthread_cond_destroy(&handles->closed);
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
    handle->fresh = handle->writable = (flags & O_ACCMODE) != O_RDONLY;
    handle->direct = (flags & O_DIRECT) != 0;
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

static bool has_writer(struct handles *handles, bool that_reads)
{
    bool found = false;

    pthread_mutex_lock(&handles->lock);
    for (const struct link *link = handles->open.first; link != NULL && !found; link = link->next) {
        const struct handle *const handle = CONTAINER_OF(link, struct handle, link);

        found = handle->writable && (handle->readable || !that_reads);
    }
    pthread_mutex_unlock(&handles->lock);
    return found;
}

bool handles_any_writable(struct handles *handles)
{
    return has_writer(handles, false);
}

bool handles_can_map_shared(struct handles *handles)
{
    return has_writer(handles, true);
}

void handles_use_fresh(struct handles *handles, pid_t thread,
                       void (*visit)(struct handle *handle, void *context), void *context)
{
    pthread_mutex_lock(&handles->lock);
    for (const struct link *link = handles->open.first; link != NULL; link = link->next) {
        struct handle *const handle = CONTAINER_OF(link, struct handle, link);

        /* Threads in other pid namespaces are all 0, so there a used handle may be another's. */
        if (handle->opener == thread && (thread != 0 || handle->fresh)) {
            if (atomic_exchange(&handle->fresh, false)) {
                visit(handle, context);
            }
            break;
        }
    }
    pthread_mutex_unlock(&handles->lock);
}
