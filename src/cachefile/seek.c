#include "config.h"

#include "cachefile/seek.h"

#include <errno.h>

/* After this many answers that a drain has overtaken, the rest is called data. */
#define MAX_REPEATS 3

struct seek {
    struct io_request request; /* to the image */
    struct io_request *client;
    struct cachefile *file;
    uint64_t from;
    uint64_t batches; /* that had been drained when the image was asked */
    uint32_t repeats;
};

/* The lock is held, and released. */
static void ask_image(struct seek *seek, uint64_t from)
{
    struct cachefile *const file = seek->file;
    struct list one = {0};

    seek->from = seek->request.offset = from;
    seek->batches = file->ring.batches;
    pthread_mutex_unlock(&file->lock);
    list_append(&one, &seek->request.link);
    state_forward(file, file->store.lower, &one);
}

/* From an offset on, the first one that lies in a changed region, or in an unchanged one. */
static uint64_t next_in_log(struct cachefile *file, uint64_t offset, bool changed)
{
    const uint64_t bytes = store_bytes(file->store.lower);
    const page_id page =
        ring_seek(&file->ring, offset / PAGE_BYTES, pages_covering(bytes), changed);

    return min_u64(max_u64(offset, page * PAGE_BYTES), bytes);
}

static void image_answered(struct list *requests, int result)
{
    struct seek *const seek = CONTAINER_OF(requests->first, struct seek, request.link);
    struct cachefile *const file = seek->file;
    struct io_request *const client = seek->client;
    const uint64_t bytes = store_bytes(file->store.lower);
    uint64_t found = result == 0 ? seek->request.offset : bytes;

    result = result == -ENXIO ? 0 : result;
    pthread_mutex_lock(&file->lock);
    if (result == 0 && seek->batches != file->ring.batches) {
        /* Pages may have left the log's changes for a place that the image called a hole. */
        if (seek->repeats++ < MAX_REPEATS) {
            ask_image(seek, seek->from);
            return;
        }
        found = client->kind == IO_SEEK_DATA ? seek->from : bytes;
    } else if (result == 0 && client->kind == IO_SEEK_DATA) {
        found = min_u64(found, next_in_log(file, seek->from, true));
    } else if (result == 0) {
        const uint64_t unchanged = next_in_log(file, found, false);

        if (found < unchanged && unchanged < bytes) {
            ask_image(seek, unchanged);
            return;
        }
        found = unchanged;
    }
    pthread_mutex_unlock(&file->lock);
    free(seek);

    if (result == 0 && client->kind == IO_SEEK_DATA && found >= bytes) {
        result = -ENXIO;
    } else if (result == 0) {
        client->offset = found;
    }
    io_request_end(client, result);
}

void seek_start(struct cachefile *file, struct io_request *request)
{
    struct seek *const seek = malloc(sizeof *seek);

    if (seek == NULL) {
        io_request_end(request, -ENOMEM);
        return;
    }
    *seek = (struct seek){{.kind = request->kind, .done = image_answered}, request, .file = file};
    pthread_mutex_lock(&file->lock);
    ask_image(seek, request->offset);
}
