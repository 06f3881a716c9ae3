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
    struct volume *const volume = calloc(1, sizeof *volume);

    if (volume == NULL ||
        (volume->bounce = region_create(BOUNCE_BUFFERS, VOLUME_MAX_READ)) == NULL) {
        free(volume);
        return NULL;
    }
    volume->pool = pool;
    volume->bytes = store_bytes(pool_store(pool));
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
        const int error = pool_write_page(volume->pool, page, whole, kind, wait_job(), &guard);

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
    return volume->write_through ? pool_write_out(volume->pool, first, pages, wait_job()) : 0;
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
    int error = pool_zero(volume->pool, kind, first, after - first, wait_job());
    if (error == 0) {
        error = store_zeros(volume, offset, first * PAGE_BYTES);
    }
    return error != 0 ? error : store_zeros(volume, after * PAGE_BYTES, end);
}

int volume_write_out(struct volume *volume)
{
    return pool_write_out(volume->pool, 0, ALL_PAGES, wait_job());
}

int volume_sync(struct volume *volume, uint64_t offset, uint64_t length)
{
    const struct span span = {.offset = offset,
                              .end = offset + volume_clip(volume, offset, length)};

    return pool_sync(volume->pool, offset / PAGE_BYTES, pages_of(&span), wait_job());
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
        if ((done = pool_warm(volume->pool, pages, count, WARM_DISPLACING, wait_job())) < 0) {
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
    const int error = pool_seek(volume->pool, kind, offset, wait_job());
    return error == 0 && kind == IO_SEEK_DATA && *offset == volume->bytes ? -ENXIO : error;
}
