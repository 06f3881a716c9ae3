/* Reading a range of the image into the log, for a caller that waits until it is there. */
#include "config.h"

#include <errno.h>

#include "cachefile/cachefile.h"
#include "cachefile/fills.h"
#include "cachefile/reader.h"

/* The other half of the buffers is left to misses. */
#define MAX_WARMING (FILL_BUFFERS / 2)
#define MAX_PIECE (256 * MIB / PAGE_BYTES)
/* A fill is dropped if its page may have changed meanwhile, so a piece can need another pass. */
#define MAX_FRUITLESS_PASSES 8

struct warming {
    struct cachefile *file;
    uint64_t since;
    bool keeps; /* pages that are there already count as used, so that they stay */
    struct list reads;
};

static void reads_done(struct list *requests, int result)
{
    struct cachefile *const file = fill_of(requests->first)->file;

    pthread_mutex_lock(&file->lock);
    while (result == 0 && requests->count > 0) {
        fills_enqueue(file, fill_of(list_pop(requests)));
    }
    fills_release_all(file, requests, result);
    pthread_mutex_unlock(&file->lock);
}

static void send_reads(struct warming *warming)
{
    struct cachefile *const file = warming->file;

    pthread_mutex_unlock(&file->lock);
    state_forward(file, file->store.lower, &warming->reads);
    pthread_mutex_lock(&file->lock);
}

/* Sends the reads that are ready, or else waits. */
static int await_progress(struct warming *warming)
{
    struct cachefile *const file = warming->file;

    if (warming->reads.count > 0) {
        send_reads(warming);
        return 0;
    }
    if (!fills_are_welcome(file) && (file->store.read_only || file->backlog.error != 0)) {
        return -ENOSPC;
    }
    return state_await(file, file->store.lower, warming->since, NEVER);
}

/* A run is begun only when all of it can follow, so that its pages go in one request. */
static bool may_add_read(const struct warming *warming)
{
    const struct fills *const fills = warming->file->fills;
    const uint32_t limit = min_u32(warming->file->ring.layout.ring / 4, MAX_WARMING);
    const uint32_t run = warming->reads.count > 0 ? 1 : min_u32(limit, STORE_MAX_RUN);

    return fills_are_welcome(warming->file) && warming->reads.count < STORE_MAX_RUN &&
           fills->warming + run <= limit && fills->in_use + run <= FILL_BUFFERS;
}

/* Reads the pages that the log lacks, and counts them. */
static int pass(struct warming *warming, page_id first, page_id end, uint64_t *missing)
{
    struct cachefile *const file = warming->file;
    int error = 0;

    *missing = 0;
    for (page_id page = first; page < end && error == 0;) {
        if (reader_has_page(file, page, warming->keeps)) {
            if (++page % STORE_MAX_RUN == 0) {
                send_reads(warming); /* which also lets others have the lock */
            }
        } else if (may_add_read(warming)) {
            struct io_request *const read = &fills_take(file, FILL_WARM, page++)->request;

            read->kind = IO_READ;
            read->background = true;
            read->done = reads_done;
            list_append(&warming->reads, &read->link);
            ++*missing;
        } else {
            error = await_progress(warming);
        }
    }
    while (error == 0 && *missing > 0 && file->fills->warming > 0) {
        error = await_progress(warming);
    }
    return error;
}

static int warm_piece(struct warming *warming, page_id first, page_id end)
{
    struct fills *const fills = warming->file->fills;
    uint64_t fewest = UINT64_MAX;
    uint32_t fruitless = 0;

    fills->warm_error = 0;
    warming->keeps = true;
    while (fruitless < MAX_FRUITLESS_PASSES) {
        uint64_t missing = 0;
        const int error = pass(warming, first, end, &missing);

        if (error != 0 || missing == 0) {
            return error;
        }
        if (missing >= fewest && fills->warm_error != 0) {
            return fills->warm_error;
        }
        fruitless += missing >= fewest;
        fewest = min_u64(fewest, missing);
        warming->keeps = false;
    }
    return -EAGAIN;
}

int cachefile_warm(struct cachefile *file, page_id first, uint64_t count)
{
    const uint64_t pages = pages_covering(store_bytes(file->store.lower));
    const page_id end = first + min_u64(count, pages - min_u64(first, pages));
    const uint64_t piece = min_u64(file->ring.layout.ring / 4, MAX_PIECE);
    struct warming warming = {file, .since = monotonic_now()};
    int error = 0;

    wait_announce();
    pthread_mutex_lock(&file->lock);
    for (page_id page = first; page < end && error == 0; page += piece) {
        error = warm_piece(&warming, page, min_u64(page + piece, end));
    }
    pthread_mutex_unlock(&file->lock);
    return error;
}
