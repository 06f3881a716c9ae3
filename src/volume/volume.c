#include "config.h"

#include "volume/volume.h"

#include <errno.h>
#include <string.h>

#include "base/copy.h"
#include "base/region.h"
#include "base/wait.h"
#include "volume/stream.h"

/* For reads that the pool cannot hold at once. More such reads than this take turns. */
#define BOUNCE_BUFFERS 4

/* A write this large would only push more useful things out of the processor's caches. */
#define STREAMING_PAGES 16

struct volume {
    struct bc_pool *pool;
    uint64_t bytes;
    _Atomic bool write_through;
    struct stream_table readers;
    struct stream_table writers;

    uint8_t *bounce;
    pthread_mutex_t bounce_lock;
    pthread_cond_t bounce_returned;
    uint32_t bounce_taken; /* a bit for each; under bounce_lock */
};

/* A range of bytes, and the kinds of access that it makes to its pages. */
struct span {
    uint64_t offset;
    uint64_t end;
    enum access_kind first_kind;
    enum access_kind kind;
};

struct volume *volume_create(struct bc_pool *pool, const struct volume_config *config)
{
    struct volume *const volume = calloc(1, sizeof *volume);

    if (volume == NULL ||
        (volume->bounce = region_create(BOUNCE_BUFFERS, VOLUME_MAX_READ)) == NULL) {
        free(volume);
        return NULL;
    }
    volume->pool = pool;
    volume->bytes = pool_image(pool)->bytes;
    stream_table_init(&volume->readers, 0, 0, bc_pool_page_count(pool));
    stream_table_init(&volume->writers, 0, 0, 0);
    volume_retune(volume, config);
    pthread_mutex_init(&volume->bounce_lock, NULL);
    wait_init(&volume->bounce_returned);
    return volume;
}

void volume_destroy(struct volume *volume)
{
    if (volume != NULL) {
        pthread_cond_destroy(&volume->bounce_returned);
        pthread_mutex_destroy(&volume->bounce_lock);
        stream_table_destroy(&volume->writers);
        stream_table_destroy(&volume->readers);
        region_destroy(volume->bounce, BOUNCE_BUFFERS, VOLUME_MAX_READ);
        free(volume);
    }
}

void volume_retune(struct volume *volume, const struct volume_config *config)
{
    volume->write_through = config->write_through;
    stream_table_set_limits(&volume->readers,
                            min_u32(pages_covering(config->readahead), UINT32_MAX),
                            pool_prefetch_budget(volume->pool));
}

uint64_t volume_bytes(const struct volume *volume)
{
    return volume->bytes;
}

uint64_t volume_clip(const struct volume *volume, uint64_t offset, uint64_t length)
{
    return offset < volume->bytes ? min_u64(length, volume->bytes - offset) : 0;
}

static uint64_t pages_of(const struct span *span)
{
    return pages_covering(span->end) - span->offset / PAGE_BYTES;
}

/* Takes the part of the span that lies in its first page off it, and returns its length. */
static size_t consume_page(struct span *span)
{
    const uint64_t length =
        min_u64(PAGE_BYTES - span->offset % PAGE_BYTES, span->end - span->offset);

    span->offset += length;
    span->first_kind = span->kind;
    return (size_t)length;
}

/* The pages of a read that are held at one time. */
struct held {
    uint32_t guard_count;
    uint32_t vector_count;
    struct bc_read_guard guards[POOL_MAX_BATCH];
    struct iovec vector[1 + POOL_MAX_BATCH]; /* the first is the sink's */
};

/* Takes what so many guards cover off the span, and points the vector at it. */
static void map_guards(struct held *held, uint32_t count, struct span *span)
{
    const uint8_t *end = NULL;

    held->guard_count = count;
    held->vector_count = 0;
    for (uint32_t i = 0; i < count; i++) {
        const uint8_t *const data = held->guards[i].data + span->offset % PAGE_BYTES;
        const size_t length = consume_page(span);

        if (i == 0 || data != end) {
            held->vector[++held->vector_count] = (struct iovec){(uint8_t *)data, 0};
        }
        held->vector[held->vector_count].iov_len += length;
        end = data + length;
    }
}

/* Holds as much of the span as the pool allows, and takes that off the span. */
static int hold(struct volume *volume, struct span *span, struct held *held)
{
    const int count =
        pool_read_batch(volume->pool, span->offset / PAGE_BYTES, (uint32_t)pages_of(span),
                        span->first_kind, span->kind, held->guards);

    if (count < 0) {
        return count;
    }
    map_guards(held, (uint32_t)count, span);
    return 0;
}

static void release(struct held *held)
{
    while (held->guard_count > 0) {
        bc_read_guard_drop(&held->guards[--held->guard_count]);
    }
}

/* A bounce buffer's index, or -1 if all are taken and we may not wait. */
static int take_bounce(struct volume *volume, bool wait)
{
    const uint32_t all = (1U << BOUNCE_BUFFERS) - 1;
    int index = -1;

    pthread_mutex_lock(&volume->bounce_lock);
    while (wait && volume->bounce_taken == all) {
        wait_for(&volume->bounce_returned, &volume->bounce_lock);
    }
    if (volume->bounce_taken != all) {
        index = __builtin_ctz(~volume->bounce_taken);
        volume->bounce_taken |= 1U << index;
    }
    pthread_mutex_unlock(&volume->bounce_lock);
    return index;
}

static void return_bounce(struct volume *volume, int index)
{
    pthread_mutex_lock(&volume->bounce_lock);
    volume->bounce_taken &= ~(1U << index);
    pthread_cond_signal(&volume->bounce_returned);
    pthread_mutex_unlock(&volume->bounce_lock);
}

/* Serves a read of which only the first part is held, by copying one part after another. */
static int read_in_pieces(struct volume *volume, const struct span *whole, struct span rest,
                          struct held *held, struct volume_sink *sink)
{
    int index = take_bounce(volume, false);
    int error = 0;

    if (index < 0) {
        /* Those who have the buffers may be waiting for these very frames. */
        release(held);
        held->vector_count = 0;
        rest = *whole;
        index = take_bounce(volume, true);
    }
    uint8_t *const buffer = volume->bounce + (size_t)index * VOLUME_MAX_READ;
    size_t filled = 0;

    do {
        for (uint32_t i = 1; i <= held->vector_count; i++) {
            memcpy(buffer + filled, held->vector[i].iov_base, held->vector[i].iov_len);
            filled += held->vector[i].iov_len;
        }
        release(held);
    } while (rest.offset < rest.end && (error = hold(volume, &rest, held)) == 0);
    if (error == 0) {
        held->vector[1] = (struct iovec){buffer, filled};
        sink->deliver(sink, held->vector + 1, 1);
    }
    return_bounce(volume, index);
    return error;
}

static void read_ahead(struct volume *volume, const struct stream_advice *advice)
{
    const uint32_t done =
        advice->count > 0 ? pool_prefetch(volume->pool, advice->first, advice->count) : 0;

    if (done < advice->count) {
        stream_fall_short(&volume->readers, advice, done);
    }
}

/* Serves a read of which the part before rest is held. */
static int deliver_held(struct volume *volume, const struct span *whole, struct span rest,
                        struct held *held, struct volume_sink *sink)
{
    if (rest.offset < rest.end) {
        return read_in_pieces(volume, whole, rest, held, sink);
    }
    sink->deliver(sink, held->vector + 1, held->vector_count);
    release(held);
    return 0;
}

int volume_read(struct volume *volume, uint64_t offset, uint32_t length, struct volume_sink *sink)
{
    if (length > VOLUME_MAX_READ) {
        return -EINVAL;
    }
    if ((length = (uint32_t)volume_clip(volume, offset, length)) == 0) {
        struct iovec header;

        sink->deliver(sink, &header + 1, 0);
        return 0;
    }
    const struct stream_advice advice = stream_observe(&volume->readers, offset, length);
    const struct span whole = {offset, offset + length, advice.first_kind, advice.kind};
    struct span rest = whole;
    struct held held;

    int error = hold(volume, &rest, &held);
    if (error == 0) {
        error = deliver_held(volume, &whole, rest, &held, sink);
    }
    /* After the reply, which should not wait for these. */
    if (error == 0) {
        pool_catch_up(volume->pool);
        read_ahead(volume, &advice);
    }
    return error;
}

bool volume_suits_late_read(const struct volume *volume, uint64_t offset, uint32_t length)
{
    const struct span span = {.offset = offset, .end = offset + length};

    return length > 0 && span.end <= volume->bytes && pages_of(&span) <= POOL_MAX_LATE &&
           !pool_seems_to_hold(volume->pool, offset / PAGE_BYTES, (uint32_t)pages_of(&span));
}

static void finish_late_read(struct late_read *pages, int error)
{
    struct volume_late_read *const read = CONTAINER_OF(pages, struct volume_late_read, pages);

    if (error == 0) {
        const struct span whole = {read->offset, read->offset + read->length, read->first_kind,
                                   read->kind};
        struct span rest = whole;
        struct held held;

        map_guards(&held, pool_guard_late_read(read->volume->pool, pages, held.guards), &rest);
        error = deliver_held(read->volume, &whole, rest, &held, read->sink);
    }
    read->end(read, error);
}

void volume_read_late(struct volume *volume, uint64_t offset, uint32_t length,
                      struct volume_late_read *read)
{
    const struct stream_advice advice = stream_observe(&volume->readers, offset, length);
    const struct span whole = {offset, offset + length, advice.first_kind, advice.kind};

    read->volume = volume;
    read->offset = offset;
    read->length = length;
    read->first_kind = advice.first_kind;
    read->kind = advice.kind;
    read->pages.done = finish_late_read;

    const int error = pool_read_late(volume->pool, offset / PAGE_BYTES, (uint32_t)pages_of(&whole),
                                     whole.first_kind, whole.kind, &read->pages);
    if (error != 0) {
        read->end(read, error);
    } else {
        read_ahead(volume, &advice);
    }
}

/* Stores data, or zeros if it is NULL, one page at a time. */
static int store(struct volume *volume, struct span span, const uint8_t *data)
{
    const page_id first = span.offset / PAGE_BYTES;
    const uint64_t pages = pages_of(&span);

    while (span.offset < span.end) {
        BC_WRITE_GUARD(guard);
        const page_id page = span.offset / PAGE_BYTES;
        const size_t start = span.offset % PAGE_BYTES;
        const enum access_kind kind = span.first_kind;
        const size_t length = consume_page(&span);
        const bool whole = start == 0 && (length == PAGE_BYTES || span.offset == volume->bytes);
        const int error = pool_write_page(volume->pool, page, whole, kind, &guard);

        if (error != 0) {
            return error;
        }
        if (data != NULL) {
            copy_to_page(guard.data + start, data, length, pages >= STREAMING_PAGES);
            data += length;
        } else {
            memset(guard.data + start, 0, length);
        }
    }
    return volume->write_through ? pool_write_out(volume->pool, first, pages) : 0;
}

ssize_t volume_write(struct volume *volume, uint64_t offset, const uint8_t *data, uint32_t length)
{
    const uint32_t fits = (uint32_t)volume_clip(volume, offset, length);

    if (fits == 0) {
        return length == 0 ? 0 : -ENOSPC;
    }
    const struct stream_advice advice = stream_observe(&volume->writers, offset, fits);
    const int error =
        store(volume, (struct span){offset, offset + fits, advice.first_kind, advice.kind}, data);
    return error != 0 ? error : (ssize_t)fits;
}

static int store_zeros(struct volume *volume, uint64_t offset, uint64_t end)
{
    return offset < end ? store(volume, (struct span){.offset = offset, .end = end}, NULL) : 0;
}

int volume_zero(struct volume *volume, enum io_kind kind, uint64_t offset, uint64_t length)
{
    const uint64_t end = offset + volume_clip(volume, offset, length);
    const page_id first = pages_covering(offset);
    const page_id after = end == volume->bytes ? pages_covering(end) : end / PAGE_BYTES;

    if (first >= after) {
        return store_zeros(volume, offset, end);
    }
    int error = pool_zero(volume->pool, kind, first, after - first);
    if (error == 0) {
        error = store_zeros(volume, offset, first * PAGE_BYTES);
    }
    return error != 0 ? error : store_zeros(volume, after * PAGE_BYTES, end);
}

int volume_write_out(struct volume *volume)
{
    return bc_pool_flush_all(volume->pool);
}

int volume_sync(struct volume *volume, uint64_t offset, uint64_t length)
{
    const struct span span = {.offset = offset,
                              .end = offset + volume_clip(volume, offset, length)};

    return pool_sync(volume->pool, offset / PAGE_BYTES, pages_of(&span));
}

int volume_warm(struct volume *volume, uint64_t offset, uint64_t length)
{
    const uint64_t fits = volume_clip(volume, offset, length);
    const page_id end = fits > 0 ? pages_covering(offset + fits) : 0;
    page_id pages[POOL_MAX_WARMING];
    int done = 0;

    for (page_id next = offset / PAGE_BYTES; next < end; next += (page_id)done) {
        const uint32_t count = min_u32(end - next, POOL_MAX_WARMING);

        for (uint32_t i = 0; i < count; i++) {
            pages[i] = next + i;
        }
        if ((done = pool_warm(volume->pool, pages, count, WARM_DISPLACING)) < 0) {
            return done;
        }
    }
    return 0;
}

int volume_seek(struct volume *volume, enum io_kind kind, uint64_t *offset)
{
    if (*offset >= volume->bytes) {
        return -ENXIO;
    }
    const int error = pool_seek(volume->pool, kind, offset);
    return error == 0 && kind == IO_SEEK_DATA && *offset == volume->bytes ? -ENXIO : error;
}
