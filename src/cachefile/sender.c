#include "config.h"

#include "cachefile/sender.h"

#include <errno.h>
#include <string.h>

#include "base/region.h"
#include "cachefile/fetch.h"

/* Pages are read from the log a chunk at a time, while the chunks before are being written. */
#define CHUNK_PAGES STORE_MAX_RUN
#define CHUNKS 16
/* A write that waits for a server's flush takes none of the depth, so more must be under way. */
#define RUNS_PER_DEPTH 3
/* For this long after a miss, the drain leaves part of the depth to reads. */
#define READERS_TIME SECOND

struct slot {
    struct io_request request;
    struct chunk *chunk;
    bool ends_run;
};

struct chunk {
    struct sender *sender;
    uint32_t pending; /* file->lock */
    struct slot slots[CHUNK_PAGES];
};

struct sender {
    uint8_t buffers[CHUNKS][CHUNK_PAGES][BC_PAGE_SIZE];
    struct chunk chunks[CHUNKS];
    struct fetch fetches[CHUNK_PAGES];
    struct cachefile *file;
    struct batch *batch;

    /* file->lock guards the rest. */
    uint32_t pending;
    uint32_t runs; /* of neighbouring pages, in flight */
    uint64_t ended;
    int error;
};

struct sender *sender_create(struct cachefile *file)
{
    struct sender *const sender = region_create(1, sizeof *sender);

    if (sender != NULL) {
        sender->file = file;
    }
    return sender;
}

void sender_destroy(struct sender *sender)
{
    region_destroy(sender, 1, sizeof *sender);
}

static struct slot *slot_of(const struct link *link)
{
    return CONTAINER_OF(link, struct slot, request.link);
}

static void requests_done(struct list *requests, int result)
{
    struct sender *const sender = slot_of(requests->first)->chunk->sender;
    struct cachefile *const file = sender->file;

    pthread_mutex_lock(&file->lock);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        slot_of(link)->chunk->pending--;
        sender->runs -= slot_of(link)->ends_run;
    }
    sender->pending -= requests->count;
    sender->error = sender->error != 0 ? sender->error : result;
    if (sender->error == 0) {
        const struct batch *const batch = sender->batch;
        const uint64_t total = batch->zeroings.count + batch->count + 1; /* and the sync */

        sender->ended += requests->count;
        file->backlog.progress = batch->from + (batch->cut - batch->from) * sender->ended / total;
        if (state_is_under_pressure(file)) {
            pthread_cond_signal(&file->writer_needed);
        }
    }
    pthread_cond_signal(&file->drainer_needed);
    pthread_mutex_unlock(&file->lock);
}

/* Waits, with the lock held, until the count is below the limit. */
static int await_below(struct sender *sender, const uint32_t *count, uint32_t limit)
{
    struct cachefile *const file = sender->file;

    while (*count >= limit && !file->stopping) {
        wait_for(&file->drainer_needed, &file->lock);
    }
    return file->stopping ? -ECANCELED : sender->error;
}

static int await_none(struct sender *sender, const uint32_t *count)
{
    pthread_mutex_lock(&sender->file->lock);
    const int error = await_below(sender, count, 1);
    pthread_mutex_unlock(&sender->file->lock);
    return error;
}

static bool continues_run(const struct io_request *request, const struct io_request *next)
{
    return request->kind == IO_WRITE && next->page == request->page + 1;
}

/* Submits the requests in the chunk's first slots, as the limit on runs allows. */
static int submit(struct sender *sender, struct chunk *chunk, uint32_t count)
{
    struct cachefile *const file = sender->file;
    const uint32_t limit = RUNS_PER_DEPTH * file->config.depth;
    int error = 0;

    chunk->sender = sender;
    for (uint32_t next = 0; next < count && error == 0;) {
        struct list requests = {0};

        pthread_mutex_lock(&file->lock);
        error = await_below(sender, &sender->runs, limit);

        const bool background = file->tuning.mode != CACHEFILE_WRITETHROUGH &&
                                monotonic_coarse() < file->last_miss + READERS_TIME;
        for (; error == 0 && next < count && sender->runs < limit; next++) {
            struct slot *const slot = &chunk->slots[next];

            slot->chunk = chunk;
            slot->ends_run = next + 1 == count || !continues_run(&slot->request, &slot[1].request);
            slot->request.background = background;
            slot->request.done = requests_done;
            sender->runs += slot->ends_run;
            list_append(&requests, &slot->request.link);
        }
        chunk->pending += requests.count;
        sender->pending += requests.count;
        pthread_mutex_unlock(&file->lock);
        state_forward(file, file->store.lower, &requests);
    }
    return error;
}

static void load_zeroings(struct sender *sender, struct chunk *chunk, size_t first, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        const struct range *const range = &sender->batch->zeroings.all[first + i];
        const struct entry entry = *ring_entry(&sender->file->ring, range->position);

        chunk->slots[i].request = (struct io_request){
            .kind = entry_kind(entry) == ENTRY_ZERO ? IO_ZERO : IO_DISCARD,
            .page = range->first,
            .pages = range->end - range->first,
        };
    }
}

/* Where order does not matter, a later version can stand in for a page that is damaged. */
static int replace_damaged(struct sender *sender, struct batch_page *page, struct fetch *fetch)
{
    struct cachefile *const file = sender->file;

    pthread_mutex_lock(&file->lock);
    const uint64_t newest = ring_find(&file->ring, page->page);
    pthread_mutex_unlock(&file->lock);

    if (sender->batch->ordered || newest == page->position) {
        return fetch->result;
    }
    page->position = fetch->position = newest;
    if (newest == NO_POSITION) {
        memset(fetch->data, 0, PAGE_BYTES);
        return 0;
    }
    fetch_from_log(file, fetch, 1);
    return fetch->result;
}

static int load_pages(struct sender *sender, struct chunk *chunk, size_t first, uint32_t count)
{
    struct batch_page *const pages = &sender->batch->pages[first];
    struct fetch *const fetches = sender->fetches;
    int error = 0;

    for (uint32_t i = 0; i < count; i++) {
        fetches[i].position = pages[i].position;
        fetches[i].data = sender->buffers[chunk - sender->chunks][i];
        chunk->slots[i].request =
            (struct io_request){.kind = IO_WRITE, .page = pages[i].page, .data = fetches[i].data};
    }
    fetch_from_log(sender->file, fetches, count);
    for (uint32_t i = 0; i < count && error == 0; i++) {
        error = fetches[i].result == -EBADMSG ? replace_damaged(sender, &pages[i], &fetches[i])
                                              : fetches[i].result;
    }
    return error;
}

/* Sends the batch's zeroings, its pages, or the sync, and waits for all of them. */
static int send_all(struct sender *sender, enum io_kind kind, size_t total)
{
    int error = 0;

    for (size_t first = 0; first < total && error == 0; first += CHUNK_PAGES) {
        struct chunk *const chunk = &sender->chunks[first / CHUNK_PAGES % CHUNKS];
        const uint32_t count = min_u32(total - first, CHUNK_PAGES);

        if ((error = await_none(sender, &chunk->pending)) != 0) {
            break;
        }
        if (kind == IO_ZERO) {
            load_zeroings(sender, chunk, first, count);
        } else if (kind == IO_WRITE) {
            error = load_pages(sender, chunk, first, count);
        } else {
            chunk->slots[0].request = (struct io_request){.kind = IO_SYNC};
        }
        error = error != 0 ? error : submit(sender, chunk, count);
    }
    const int last_error = await_none(sender, &sender->pending);
    return error != 0 && last_error != -ECANCELED ? error : last_error;
}

static bool fits_image(const struct batch *batch, uint64_t image_pages)
{
    const struct ranges *const zeroings = &batch->zeroings;

    return (batch->count == 0 || batch->pages[batch->count - 1].page < image_pages) &&
           (zeroings->count == 0 || zeroings->all[zeroings->count - 1].end <= image_pages);
}

int sender_send(struct sender *sender, struct batch *batch)
{
    struct cachefile *const file = sender->file;

    if (!fits_image(batch, pages_covering(store_bytes(file->store.lower)))) {
        return -ERANGE;
    }
    pthread_mutex_lock(&file->lock);
    sender->batch = batch;
    sender->ended = 0;
    sender->error = 0;
    pthread_mutex_unlock(&file->lock);

    int error = send_all(sender, IO_ZERO, batch->zeroings.count);
    if (error == 0) {
        error = send_all(sender, IO_WRITE, batch->count);
    }
    return error != 0 ? error : send_all(sender, IO_SYNC, 1);
}
