/* The cache file as a store: starting and ending its parts, and passing requests to them. */
#include "config.h"

#include <errno.h>

#include "cachefile/cachefile.h"
#include "cachefile/drain.h"
#include "cachefile/fills.h"
#include "cachefile/grow.h"
#include "cachefile/reader.h"
#include "cachefile/reclaim.h"
#include "cachefile/seek.h"
#include "cachefile/witness.h"
#include "cachefile/writer.h"
#include "sched/queue.h"

static struct cachefile *file_of(struct store *store)
{
    return CONTAINER_OF(store, struct cachefile, store);
}

/* Passes on the requests that no earlier one of their page holds back, and releases the lock. */
static void dispatch(struct cachefile *file, bool may_commit)
{
    static const uint32_t one_each[LANES] = {1, 1, 1}; /* the stores below do the merging */
    struct routes routes = {0};
    struct list one = {0};
    bool has_changes = false;

    while (io_queue_take(file->order, one_each, &one) != NULL) {
        struct io_request *const request = io_request_of(list_pop(&one));

        if (request->kind == IO_READ) {
            reader_route(file, request, &routes);
        } else {
            writer_add(file, request);
            has_changes = true;
        }
    }
    if (has_changes) {
        writer_kick(file, may_commit);
    }
    pthread_mutex_unlock(&file->lock);
    reader_send(file, &routes);
}

static void finish(struct cachefile *file, struct list *requests, int result)
{
    pthread_mutex_lock(&file->lock);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        io_queue_finish(file->order, io_request_of(link));
    }
    dispatch(file, false);

    while (requests->count > 0) {
        const struct io_request *const first = io_request_of(requests->first);
        struct list alike = {0};

        while (requests->count > 0 && io_request_of(requests->first)->done == first->done) {
            list_append(&alike, list_pop(requests));
        }
        first->done(&alike, result);
    }
}

/* What a request that needs no I/O ends with; or 1. */
static int immediate_result(struct cachefile *file, const struct io_request *request)
{
    const uint64_t pages = min_u64(pages_covering(store_bytes(file->store.lower)), MAX_IMAGE_PAGES);
    const uint64_t count =
        request->kind == IO_ZERO || request->kind == IO_DISCARD ? request->pages : 1;

    if (request->kind != IO_READ && file->store.read_only) {
        return -EROFS;
    }
    if (count == 0) {
        return 0;
    }
    return request->page < pages && count <= pages - request->page ? 1 : -ERANGE;
}

static void submit(struct store *store, struct list *requests)
{
    struct cachefile *const file = file_of(store);
    struct list queued = {0};
    bool is_awaited = true;

    for (struct link *link; (link = list_pop(requests)) != NULL;) {
        struct io_request *const request = io_request_of(link);
        int result = 0;

        if (request->kind == IO_SEEK_DATA || request->kind == IO_SEEK_HOLE) {
            seek_start(file, request);
        } else if (request->kind == IO_SYNC) {
            /* Every change that has ended is stable. */
            pthread_mutex_lock(&file->lock);
            writer_note_sync(file);
            pthread_mutex_unlock(&file->lock);
            io_request_end(request, 0);
        } else if ((result = immediate_result(file, request)) <= 0) {
            io_request_end(request, result);
        } else {
            is_awaited &= request->kind == IO_WRITE && !request->background;
            list_append(&queued, link);
        }
    }
    if (queued.count == 0) {
        return;
    }
    /* A longer list may be the first of several, which its submitter has to go on with. */
    const bool may_commit = is_awaited && queued.count < STORE_MAX_RUN;
    if (may_commit) {
        wait_announce();
    }
    pthread_mutex_lock(&file->lock);
    for (const struct link *link; (link = list_pop(&queued)) != NULL;) {
        io_queue_add(file->order, io_request_of(link));
    }
    dispatch(file, may_commit);
}

static bool needs_image(struct cachefile *file, enum io_kind kind, page_id page)
{
    switch (kind) {
    case IO_READ:
        return page == INVALID_PAGE || !reader_has_page(file, page, false);
    case IO_WRITE:
    case IO_ZERO:
    case IO_DISCARD:
        return file->tuning.mode == CACHEFILE_WRITETHROUGH ||
               file->backlog.writethrough.count > 0 || writer_is_full(file);
    case IO_SYNC:
        return false;
    default:
        return true;
    }
}

static struct store_status status(struct store *store, enum io_kind kind, page_id page)
{
    struct cachefile *const file = file_of(store);

    pthread_mutex_lock(&file->lock);
    const bool is_remote = needs_image(file, kind, page);
    pthread_mutex_unlock(&file->lock);
    return is_remote ? store_status(store->lower, kind, page) : (struct store_status){0};
}

/* Ends the threads, and leaves nothing but the image's requests in flight. */
static void stop(struct cachefile *file)
{
    pthread_mutex_lock(&file->lock);
    file->stopping = true;
    pthread_cond_signal(&file->drainer_needed);
    pthread_cond_signal(&file->reclaimer_needed);
    pthread_mutex_unlock(&file->lock);
    drainer_stop(file);
    reclaimer_stop(file);
    writer_stop(file);
    state_close(file);
    store_destroy(file->device_store);
}

static void release_parts(struct cachefile *file)
{
    drainer_destroy(file);
    reader_destroy(file);
    writer_destroy(file);
    fills_destroy(file);
    free(file->order);
    file->order = NULL;
}

static void destroy(struct store *store)
{
    struct cachefile *const file = file_of(store);

    stop(file);

    const int error = state_checkpoint(file);
    if (error != 0) {
        state_log_error(file, error, "write the cache file");
    }
    store_destroy(store->lower);
    /* Ending one request can release the next one of its page. */
    while (file->backlog.writethrough.count > 0 || writer_cancel(file)) {
        struct list rest = file->backlog.writethrough;

        file->backlog.writethrough = (struct list){0};
        finish(file, &rest, -ECANCELED);
    }
    release_parts(file);
    cachefile_close(file);
}

/* The threads come last, and the drainer last of all, so that a failure leaves the image idle. */
static int start_parts(struct cachefile *file, struct failure *failure)
{
    int error = scheduler_create(file->device.image, file->config.engine, file->config.depth,
                                 &(struct logger){0}, &file->device_store, failure);

    if (error != 0) {
        return error;
    }
    file->order = calloc(1, sizeof *file->order);
    error = file->order != NULL ? fills_create(file) : -ENOMEM;
    error = error != 0 ? error : reader_create(file);
    error = error != 0 ? error : writer_start(file);
    error = error != 0 ? error : reclaimer_start(file);
    error = error != 0 ? error : drainer_start(file);
    return error != 0 ? state_fail(file, failure, error, "start the cache file") : 0;
}

/* Otherwise a later commit, torn too, could happen to supply the pages that this one lacks. */
static int erase_torn_commit(struct cachefile *file)
{
    log_message(&file->options.logger, BC_LOG_WARN,
                "%s: left out the last commit, which is incomplete, as after a power cut",
                file->options.name);
    return state_erase(file, "recovering", file->ring.at.head, file->findings.extent);
}

static int adopt_image(struct cachefile *file, struct store *image, struct failure *failure)
{
    struct image_facts *const facts = &file->facts;
    const char *const name = file->options.name;
    const uint64_t bytes = store_bytes(image);
    const bool has_changes = ring_has_changes(&file->ring);

    if (file->findings.damaged) {
        return FAIL(failure, -EBADMSG, "%s: its changes are damaged", name);
    }
    if (pages_covering(bytes) > MAX_IMAGE_PAGES) {
        return FAIL(failure, -EFBIG, "%s: cannot cache an image of more than 1 EiB", name);
    }
    if (bytes < facts->bytes) {
        return FAIL(failure, -ERANGE, "%s: is for a larger image", name);
    }
    int error = witness_take(file, image);
    if (error != 0) {
        return state_fail(file, failure, error, "take witnesses of the image");
    }
    if (!has_changes) {
        ring_fit_regions(&file->ring, bytes);
    }
    facts->bytes = bytes;
    facts->damage_seen = false; /* opening has looked */
    if (!image->read_only) {
        /* Changes that were never acknowledged count from now on, since they can be read. */
        facts->writethrough = file->tuning.mode == CACHEFILE_WRITETHROUGH && !has_changes;
    }
    error = file->findings.torn ? erase_torn_commit(file) : 0;
    error = error != 0 ? error : state_checkpoint(file);
    return error != 0 ? state_fail(file, failure, error, "write the cache file") : 0;
}

int cachefile_start(struct cachefile *file, struct store *image,
                    const struct cachefile_config *config, struct store **started,
                    struct failure *failure)
{
    static const struct store_ops ops = {.submit = submit,
                                         .status = status,
                                         .prepare_growth = grow_prepare,
                                         .grow = grow_complete,
                                         .destroy = destroy};

    file->config = *config;
    file->tuning = config->tuning;
    file->finish = finish;

    int error = adopt_image(file, image, failure);
    if (error != 0) {
        return error;
    }
    store_init(&file->store, &ops, image);
    file->store.changes_are_stable = true;
    if ((error = start_parts(file, failure)) != 0) {
        stop(file);
        release_parts(file);
        file->store.lower = NULL;
        return error;
    }
    *started = &file->store;
    return 0;
}
