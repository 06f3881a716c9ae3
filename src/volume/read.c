/* Reads: straight from the frames, in pieces, or asynchronous. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/wait.h"
#include "volume/internal.h"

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

static struct page_span page_span_of(const struct span *span, struct deadline *deadline)
{
    return (struct page_span){span->offset / PAGE_BYTES, (uint32_t)pages_of(span), span->first_kind,
                              span->kind, deadline};
}

/* Holds as much of the span as the pool allows, and takes that off the span. */
static int hold(struct volume *volume, struct span *span, struct deadline *deadline,
                struct held *held)
{
    const struct page_span pages = page_span_of(span, deadline);
    const int count = pool_read_batch(volume->pool, &pages, held->guards);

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
                          struct held *held, const struct request *request)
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
    uint8_t *const buffer = volume->bounce + (size_t)index * REQUEST_MAX_READ;
    size_t filled = 0;

    do {
        for (uint32_t i = 1; i <= held->vector_count; i++) {
            memcpy(buffer + filled, held->vector[i].iov_base, held->vector[i].iov_len);
            filled += held->vector[i].iov_len;
        }
        release(held);
    } while (rest.offset < rest.end && (error = hold(volume, &rest, request->deadline, held)) == 0);
    if (error == 0) {
        held->vector[1] = (struct iovec){buffer, filled};
        request->sink->answer(request->sink, request, 0, held->vector + 1, 1);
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
                        struct held *held, const struct request *request)
{
    if (rest.offset < rest.end) {
        return read_in_pieces(volume, whole, rest, held, request);
    }
    request->sink->answer(request->sink, request, 0, held->vector + 1, held->vector_count);
    release(held);
    return 0;
}

static void answer_without_data(const struct request *request, int error)
{
    struct iovec header;

    request->sink->answer(request->sink, request, error, &header + 1, 0);
}

static int read_now(struct volume *volume, const struct request *request, const struct span *whole,
                    const struct stream_advice *advice)
{
    struct span rest = *whole;
    struct held held;

    int error = hold(volume, &rest, request->deadline, &held);
    if (error != 0) {
        return error;
    }
    /*
     * A hit's reply does not wait for the read-ahead. After a wait, another thread is receiving,
     * and the reader's next request could get there first and miss.
     */
    const bool ahead_first = request->deadline->waited && rest.offset == rest.end;
    if (ahead_first) {
        read_ahead(volume, advice);
    }
    if ((error = deliver_held(volume, whole, rest, &held, request)) == 0) {
        pool_catch_up(volume->pool);
        if (!ahead_first) {
            read_ahead(volume, advice);
        }
    }
    return error;
}

bool volume_suits_async_read(const struct volume *volume, uint64_t offset, uint64_t length)
{
    const struct span span = {.offset = offset, .end = offset + length};

    return length > 0 && span.end <= volume->bytes && pages_of(&span) <= POOL_MAX_ASYNC &&
           !pool_seems_to_hold(volume->pool, offset / PAGE_BYTES, (uint32_t)pages_of(&span));
}

/* A read for which no thread waits. */
struct pending_read {
    struct volume *volume;
    struct request request;
    struct deadline deadline;
    struct span span;
    struct async_read pages;
};

static void finish_pending(struct async_read *pages, int error)
{
    struct pending_read *const read = CONTAINER_OF(pages, struct pending_read, pages);

    if (error == 0) {
        struct span rest = read->span;
        struct held held;

        map_guards(&held, pool_guard_async_read(read->volume->pool, pages, held.guards), &rest);
        error = deliver_held(read->volume, &read->span, rest, &held, &read->request);
    }
    if (error != 0) {
        answer_without_data(&read->request, error);
    }
    free(read);
}

static int read_later(struct volume *volume, const struct request *request, const struct span *span,
                      const struct stream_advice *advice)
{
    struct pending_read *const read = malloc(sizeof *read);

    if (read == NULL) {
        return read_now(volume, request, span, advice);
    }
    deadline_start(request->deadline);
    *read = (struct pending_read){
        volume, *request, *request->deadline, *span, {.done = finish_pending}};
    read->request.deadline = &read->deadline;

    const struct page_span pages = page_span_of(span, &read->deadline);
    const int error = pool_read_async(volume->pool, &pages, &read->pages);
    if (error != 0) {
        free(read);
    } else {
        read_ahead(volume, advice);
    }
    return error;
}

void read_serve(struct volume *volume, const struct request *request)
{
    const uint64_t offset = request->offset;
    const uint64_t length = clip(volume, offset, request->length);

    if (length == 0 || length > REQUEST_MAX_READ) {
        answer_without_data(request, length == 0 ? 0 : -EINVAL);
        return;
    }
    const struct stream_advice advice = stream_observe(&volume->readers, offset, (uint32_t)length);
    const struct span span = {offset, offset + length, advice.first_kind, advice.kind};
    const int error = request->async && volume_suits_async_read(volume, offset, length)
                          ? read_later(volume, request, &span, &advice)
                          : read_now(volume, request, &span, &advice);
    if (error != 0) {
        answer_without_data(request, error);
    }
}
