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

static void fetch_guess(void *guess)
{
    guess_fetch(guess);
}

static struct page_span page_span_of(const struct span *span, struct deadline *deadline,
                                     struct guess *guess)
{
    return (struct page_span){
        .first = span->offset / PAGE_BYTES,
        .count = (uint32_t)pages_of(span),
        .first_kind = span->first_kind,
        .kind = span->kind,
        .deadline = deadline,
        .streaming = guess != NULL && guess->streaming,
        .before_waiting = guess != NULL && guess->advice.count > 0 ? fetch_guess : NULL,
        .context = guess,
    };
}

/* Holds as much of the span as the pool allows, and takes that off the span. */
static int hold(struct volume *volume, struct span *span, struct deadline *deadline,
                struct guess *guess, struct held *held)
{
    const struct page_span pages = page_span_of(span, deadline, guess);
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
    } while (rest.offset < rest.end &&
             (error = hold(volume, &rest, request->deadline, NULL, held)) == 0);
    if (error == 0) {
        held->vector[1] = (struct iovec){buffer, filled};
        request->sink->answer(request->sink, request, 0, held->vector + 1, 1);
    }
    return_bounce(volume, index);
    return error;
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

/* A miss starts its guess before it waits. A hit's reply does not wait for that. */
static int read_now(struct volume *volume, const struct request *request, const struct span *whole,
                    struct guess *guess)
{
    struct span rest = *whole;
    struct held held;
    int error = hold(volume, &rest, request->deadline, guess, &held);

    if (error == 0 && (error = deliver_held(volume, whole, rest, &held, request)) == 0) {
        pool_catch_up(volume->pool);
        guess_fetch(guess);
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
                      struct guess *guess)
{
    struct pending_read *const read = malloc(sizeof *read);

    if (read == NULL) {
        return read_now(volume, request, span, guess);
    }
    deadline_start(request->deadline);
    *read = (struct pending_read){
        volume, *request, *request->deadline, *span, {.done = finish_pending}};
    read->request.deadline = &read->deadline;

    const struct page_span pages = page_span_of(span, &read->deadline, guess);
    const int error = pool_read_async(volume->pool, &pages, &read->pages);
    if (error != 0) {
        free(read);
    } else {
        guess_fetch(guess);
    }
    return error;
}

/* On a near image, handing a lone read from thread to thread takes longer than its I/O. */
static bool is_quicker_here(const struct volume *volume, const struct request *request,
                            enum presence presence)
{
    struct store *const store = pool_store(volume->pool);

    if (!request->alone || presence != PAGES_MISSING || store->timeout != 0) {
        return false;
    }
    const struct store_link link = store_link(store, IO_READ);
    return link.idle && link.delay < STORE_FAR_DELAY / 2;
}

void read_serve(struct volume *volume, const struct request *request)
{
    const uint64_t offset = request->offset;
    const uint64_t length = clip(volume->bytes, offset, request->length);

    if (length == 0 || length > REQUEST_MAX_READ) {
        answer_without_data(request, length == 0 ? 0 : -EINVAL);
        return;
    }
    struct span span = {.offset = offset, .end = offset + length};
    const enum presence presence =
        pool_peek(volume->pool, offset / PAGE_BYTES, (uint32_t)pages_of(&span));
    struct guess guess = guess_observe_read(&volume->guesser, request, (uint32_t)length, presence);

    span.first_kind = guess.advice.first_kind;
    span.kind = guess.advice.kind;

    const int error = request->async && !is_quicker_here(volume, request, presence) &&
                              volume_suits_async_read(volume, offset, length)
                          ? read_later(volume, request, &span, &guess)
                          : read_now(volume, request, &span, &guess);
    if (error != 0) {
        answer_without_data(request, error);
    }
}
