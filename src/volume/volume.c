/* Making a volume, and everything that changes it or asks about it. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/copy.h"
#include "base/region.h"
#include "base/wait.h"
#include "volume/internal.h"

/* A write this large would only push more useful things out of the processor's caches. */
#define STREAMING_PAGES 16

struct volume *volume_create(struct bc_pool *pool, const struct volume_config *config)
{
    struct volume *const volume = region_create(1, sizeof *volume);

    if (volume == NULL ||
        (volume->bounce = region_create(BOUNCE_BUFFERS, REQUEST_MAX_READ)) == NULL) {
        region_destroy(volume, 1, sizeof *volume);
        return NULL;
    }
    volume->pool = pool;
    volume->bytes = store_bytes(pool_store(pool));
    volume->guesser.pool = pool;
    volume->guesser.bytes = volume->bytes;
    volume_retune(volume, config);
    pthread_mutex_init(&volume->growth_lock, NULL);
    pthread_mutex_init(&volume->end_lock, NULL);
    pthread_mutex_init(&volume->bounce_lock, NULL);
    wait_init(&volume->bounce_returned);
    return volume;
}

void volume_destroy(struct volume *volume)
{
    if (volume != NULL) {
        pthread_cond_destroy(&volume->bounce_returned);
        pthread_mutex_destroy(&volume->bounce_lock);
        pthread_mutex_destroy(&volume->end_lock);
        pthread_mutex_destroy(&volume->growth_lock);
        region_destroy(volume->bounce, BOUNCE_BUFFERS, REQUEST_MAX_READ);
        region_destroy(volume, 1, sizeof *volume);
    }
}

void volume_retune(struct volume *volume, const struct volume_config *config)
{
    volume->write_through = config->write_through;
    guess_retune(&volume->guesser, config->readahead);
}

struct volume_guesses volume_read_guesses(const struct volume *volume)
{
    return (struct volume_guesses){volume->guesser.window * PAGE_BYTES,
                                   volume->guesser.around * PAGE_BYTES};
}

struct bc_pool *volume_pool(const struct volume *volume)
{
    return volume->pool;
}

uint64_t volume_bytes(const struct volume *volume)
{
    return volume->bytes;
}

uint64_t volume_clip(const struct volume *volume, uint64_t offset, uint64_t length)
{
    return clip(volume->bytes, offset, length);
}

/* Stores data, or zeros if it is NULL, in the span's first page, and takes that off the span. */
static int store_page(struct volume *volume, struct span *span, const uint8_t *data, bool streaming,
                      struct deadline *deadline)
{
    BC_WRITE_GUARD(guard);
    const page_id page = span->offset / PAGE_BYTES;
    const size_t start = span->offset % PAGE_BYTES;
    const enum access_kind kind = span->first_kind;
    const size_t length = consume_page(span);
    const bool whole = start == 0 && (length == PAGE_BYTES || span->offset == volume->bytes);

    if (!whole && !span->waits && !pool_seems_to_hold(volume->pool, page, 1) &&
        pool_patch_page(volume->pool, page, start, data, length, kind)) {
        return 0;
    }
    const int error = pool_write_page(volume->pool, page, whole, kind, deadline, &guard);
    if (error == 0 && data != NULL) {
        copy_to_page(guard.data + start, data, length, streaming);
    } else if (error == 0) {
        memset(guard.data + start, 0, length);
    }
    if (error == 0 && whole && length < PAGE_BYTES) {
        memset(guard.data + length, 0,
               PAGE_BYTES - length); /* another page's bytes, if it missed */
    }
    return error;
}

static int store(struct volume *volume, struct span span, const uint8_t *data,
                 struct deadline *deadline)
{
    const uint64_t offset = span.offset;
    const uint64_t pages = pages_of(&span);
    const bool write_through = volume->write_through;
    int error = 0;

    span.waits |= write_through;
    while (span.offset < span.end && error == 0) {
        error = store_page(volume, &span, data != NULL ? data + (span.offset - offset) : NULL,
                           pages >= STREAMING_PAGES, deadline);
    }
    return error == 0 && write_through
               ? pool_write_out(volume->pool, offset / PAGE_BYTES, pages, deadline)
               : error;
}

static int sync_span(struct volume *volume, const struct span *span, struct deadline *deadline)
{
    return pool_sync(volume->pool, span->offset / PAGE_BYTES, pages_of(span), deadline);
}

static ssize_t write_span(struct volume *volume, struct span span, const struct request *request)
{
    const uint32_t fits = (uint32_t)(span.end - span.offset);

    if (fits == 0) {
        return request->length == 0 ? 0 : -ENOSPC;
    }
    const struct stream_advice advice = guess_observe_write(&volume->guesser, request, fits);
    span.first_kind = advice.first_kind;
    span.kind = advice.kind;
    span.waits = request->sync;

    int error = store(volume, span, request->data, request->deadline);
    if (error == 0 && request->sync) {
        span.offset -= request->gap;
        error = sync_span(volume, &span, request->deadline);
    }
    return error != 0 ? error : (ssize_t)fits;
}

static int store_zeros(struct volume *volume, uint64_t offset, uint64_t end,
                       struct deadline *deadline)
{
    return offset < end ? store(volume, (struct span){.offset = offset, .end = end}, NULL, deadline)
                        : 0;
}

static int zero_span(struct volume *volume, enum io_kind kind, const struct span *span,
                     struct deadline *deadline)
{
    const page_id first = pages_covering(span->offset);
    const page_id after =
        span->end == volume->bytes ? pages_covering(span->end) : span->end / PAGE_BYTES;

    if (first >= after) {
        return store_zeros(volume, span->offset, span->end, deadline);
    }
    int error = pool_zero(volume->pool, kind, first, after - first, deadline);
    if (error == 0) {
        error = store_zeros(volume, span->offset, first * PAGE_BYTES, deadline);
    }
    return error != 0 ? error : store_zeros(volume, after * PAGE_BYTES, span->end, deadline);
}

static int warm_span(struct volume *volume, const struct span *span, struct deadline *deadline)
{
    const page_id end = span->offset < span->end ? pages_covering(span->end) : 0;
    page_id pages[POOL_MAX_WARMING];
    int done = 0;

    for (page_id next = span->offset / PAGE_BYTES; next < end; next += (page_id)done) {
        const uint32_t count = min_u32(end - next, POOL_MAX_WARMING);

        for (uint32_t i = 0; i < count; i++) {
            pages[i] = next + i;
        }
        if ((done = pool_warm(volume->pool, pages, count, WARM_DISPLACING, deadline)) < 0) {
            return done;
        }
    }
    return 0;
}

static int seek(struct volume *volume, enum io_kind kind, struct request *request, uint64_t bytes)
{
    if (request->offset >= bytes) {
        return -ENXIO;
    }
    const int error = pool_seek(volume->pool, kind, &request->offset, request->deadline);

    request->offset = min_u64(request->offset, bytes); /* the store grows first */
    return error == 0 && kind == IO_SEEK_DATA && request->offset == bytes ? -ENXIO : error;
}

/* Serves a request as for a volume of so many bytes, which it may have outgrown meanwhile. */
static ssize_t serve(struct volume *volume, struct request *request, uint64_t bytes)
{
    const uint64_t offset = request->offset;
    const struct span span = {.offset = offset,
                              .end = offset + clip(bytes, offset, request->length)};
    struct deadline *const deadline = request->deadline;

    switch (request->kind) {
    case REQUEST_READ:
        read_serve(volume, request);
        return 0;
    case REQUEST_WRITE:
        return write_span(volume, span, request);
    case REQUEST_ZERO:
        return zero_span(volume, IO_ZERO, &span, deadline);
    case REQUEST_DISCARD:
        return zero_span(volume, IO_DISCARD, &span, deadline);
    case REQUEST_WRITE_OUT:
        return pool_write_out(volume->pool, offset / PAGE_BYTES, pages_of(&span), deadline);
    case REQUEST_SYNC:
        return sync_span(volume, &span, deadline);
    case REQUEST_WARM:
        return warm_span(volume, &span, deadline);
    case REQUEST_SEEK_DATA:
        return seek(volume, IO_SEEK_DATA, request, bytes);
    case REQUEST_SEEK_HOLE:
        return seek(volume, IO_SEEK_HOLE, request, bytes);
    }
    return -EINVAL;
}

/* Such a change takes the rest of the page to be nothing, which is true only until a growth. */
static bool changes_partial_page(const struct request *request, uint64_t bytes)
{
    const uint64_t length = clip(bytes, request->offset, request->length);

    return (request->kind == REQUEST_WRITE || request->kind == REQUEST_ZERO ||
            request->kind == REQUEST_DISCARD) &&
           length > 0 && request->offset + length > bytes - bytes % PAGE_BYTES;
}

ssize_t volume_serve(struct volume *volume, struct request *request)
{
    const uint64_t bytes = volume->bytes;

    if (!changes_partial_page(request, bytes)) {
        return serve(volume, request, bytes);
    }
    wait_lock(&volume->end_lock);
    const ssize_t result = serve(volume, request, volume->bytes);
    pthread_mutex_unlock(&volume->end_lock);
    return result;
}

int volume_sync(struct volume *volume, struct deadline *deadline)
{
    return sync_span(volume, &(struct span){.end = volume->bytes}, deadline);
}
