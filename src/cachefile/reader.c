/*
 * Nothing keeps a block in place while it is read. If it has been reused meanwhile, it fails its
 * checksum like a damaged one, and the index then tells the two apart.
 */
#include "config.h"

#include "cachefile/reader.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "cachefile/fills.h"

struct read {
    struct io_request request; /* to one of the stores below */
    struct io_request *client;
    struct cachefile *file;
    uint64_t position; /* of the page in the log; or the head, when it missed */
    struct entry entry;
    bool admitted;
};

/* file->lock guards it. */
struct reader {
    struct list spare;
    uint64_t hits;
    uint64_t misses;
};

static struct read *read_of(const struct link *link)
{
    return CONTAINER_OF(link, struct read, request.link);
}

int reader_create(struct cachefile *file)
{
    file->reader = calloc(1, sizeof *file->reader);
    return file->reader != NULL ? 0 : -ENOMEM;
}

void reader_destroy(struct cachefile *file)
{
    if (file->reader != NULL) {
        for (const struct link *link; (link = list_pop(&file->reader->spare)) != NULL;) {
            free(read_of(link));
        }
        free(file->reader);
        file->reader = NULL;
    }
}

/* A clean copy of what was the image's last, partial page is stale once the image has grown. */
static uint64_t look_up(struct cachefile *file, page_id page)
{
    struct ring *const ring = &file->ring;
    const uint64_t position = ring_find(ring, page);

    if (position == NO_POSITION || entry_partial(*ring_entry(ring, position)) == 0 ||
        ring_is_dirty(ring, position) ||
        entry_partial(*ring_entry(ring, position)) ==
            partial_bytes(store_bytes(file->store.lower), page)) {
        return position;
    }
    ring_drop(ring, position);
    return NO_POSITION;
}

bool reader_has_page(struct cachefile *file, page_id page, bool referenced)
{
    const uint64_t position = look_up(file, page);

    if (position != NO_POSITION && referenced) {
        ring_reference(&file->ring, position);
    }
    return position != NO_POSITION || ranges_find(&file->ring.zeroed, page) != NULL;
}

/* Moves the client's request to a list, and keeps the read for the next one. The lock is held. */
static void retire(struct read *read, struct list *clients)
{
    list_append(clients, &read->client->link);
    list_prepend(&read->file->reader->spare, &read->request.link);
}

static void finish(struct cachefile *file, struct list *clients, int result)
{
    if (clients->count > 0) {
        file->finish(file, clients, result);
    }
}

/* The lock is held, but for the copying. */
static void offer_fill(struct cachefile *file, const struct read *read)
{
    struct fill *const fill = fills_take(file, FILL_MISS, read->client->page);

    if (fill != NULL) {
        fill->position = read->position;
        fill->partial = entry_partial(read->entry);
        pthread_mutex_unlock(&file->lock);
        memcpy(fill->request.data, read->client->data, PAGE_BYTES);
        pthread_mutex_lock(&file->lock);
        fills_enqueue(file, fill);
    }
}

static void image_reads_done(struct list *requests, int result)
{
    struct cachefile *const file = read_of(requests->first)->file;
    struct list clients = {0};

    pthread_mutex_lock(&file->lock);
    for (const struct link *link; (link = list_pop(requests)) != NULL;) {
        if (result == 0 && read_of(link)->admitted) {
            offer_fill(file, read_of(link));
        }
        retire(read_of(link), &clients);
    }
    pthread_mutex_unlock(&file->lock);
    finish(file, &clients, result);
}

/* A read that failed is looked up again, unless its page has changes that are nowhere else. */
static void retry(struct read *read, int error)
{
    struct cachefile *const file = read->file;
    struct io_request *const client = read->client;
    const page_id page = client->page;
    const uint64_t position = read->position;
    struct routes routes = {0};
    struct list clients = {0};

    pthread_mutex_lock(&file->lock);
    const bool is_bad = ring_find(&file->ring, page) == position;
    const bool is_lost = is_bad && ring_is_dirty(&file->ring, position);
    retire(read, &clients);
    if (is_bad && !is_lost) {
        ring_drop(&file->ring, position);
    }
    if (is_lost) {
        file->facts.damage_seen |= error == 0;
    } else {
        file->reader->hits--;
        reader_route(file, io_request_of(list_pop(&clients)), &routes);
    }
    pthread_mutex_unlock(&file->lock);

    if (is_bad) {
        file->device.errors++;
        log_limited(&file->options.logger, &file->error_log, is_lost ? BC_LOG_ERROR : BC_LOG_WARN,
                    "%s: cannot read the page for offset %" PRIu64 ": %s; %s", file->options.name,
                    page * PAGE_BYTES, error != 0 ? strerror(-error) : "it is damaged",
                    is_lost ? "the image lacks its changes" : "reading it from the image");
    }
    finish(file, &clients, -EIO);
    reader_send(file, &routes);
}

static void device_reads_done(struct list *requests, int result)
{
    struct cachefile *const file = read_of(requests->first)->file;
    struct list ended = {0};
    struct list clients = {0};

    for (struct link *link; (link = list_pop(requests)) != NULL;) {
        struct read *const read = read_of(link);

        if (result == -ECANCELED ||
            (result == 0 && page_is_sound(&file->ring.layout, read->entry, read->request.data))) {
            list_append(&ended, link);
        } else {
            retry(read, result);
        }
    }
    pthread_mutex_lock(&file->lock);
    for (const struct link *link; (link = list_pop(&ended)) != NULL;) {
        retire(read_of(link), &clients);
    }
    pthread_mutex_unlock(&file->lock);
    finish(file, &clients, result);
}

void reader_route(struct cachefile *file, struct io_request *request, struct routes *routes)
{
    struct reader *const reader = file->reader;
    struct ring *const ring = &file->ring;
    const page_id page = request->page;
    const uint64_t position = look_up(file, page);

    if (position == NO_POSITION && ranges_find(&ring->zeroed, page) != NULL) {
        reader->hits++;
        list_append(&routes->zeros, &request->link);
        return;
    }
    const struct link *const spare = list_pop(&reader->spare);
    struct read *const read = spare != NULL ? read_of(spare) : malloc(sizeof *read);
    if (read == NULL) {
        list_append(&routes->no_memory, &request->link);
        return;
    }
    *read = (struct read){
        {.kind = IO_READ, .background = request->background, .page = page, .data = request->data},
        .client = request,
        .file = file,
    };
    if (position != NO_POSITION) {
        reader->hits++;
        ring_reference(ring, position);
        read->position = position;
        read->entry = *ring_entry(ring, position);
        read->request.page = layout_block(&ring->layout, position);
        read->request.done = device_reads_done;
        list_append(&routes->device, &read->request.link);
    } else {
        reader->misses++;
        read->position = ring->at.head;
        read->entry =
            entry_make(ENTRY_FILL, page, partial_bytes(store_bytes(file->store.lower), page), 0);
        read->admitted = fills_admit(file, page);
        read->request.streaming = request->streaming;
        read->request.done = image_reads_done;
        list_append(&routes->image, &read->request.link);
    }
}

void reader_send(struct cachefile *file, struct routes *routes)
{
    if (routes->image.count > 0) {
        file->last_miss = monotonic_coarse();
    }
    state_forward(file, file->device_store, &routes->device);
    state_forward(file, file->store.lower, &routes->image);
    for (const struct link *link = routes->zeros.first; link != NULL; link = link->next) {
        memset(io_request_of(link)->data, 0, PAGE_BYTES);
    }
    finish(file, &routes->zeros, 0);
    finish(file, &routes->no_memory, -ENOMEM);
}

void reader_read_counts(const struct cachefile *file, struct cachefile_stats *stats)
{
    stats->hits = file->reader->hits;
    stats->misses = file->reader->misses;
}
