#include "config.h"

#include "cachefile/support/machine.h"

#include <errno.h>

#include "base/region.h"

#define DEPTH 3
#define ROOM_TO_GROW (4 * PAGE_BYTES)

static int before(struct disk_observer *observer, struct disk *disk, enum io_kind kind,
                  uint64_t offset)
{
    struct machine *const machine = CONTAINER_OF(observer, struct machine, observer);
    const enum side side = disk == machine->disks[CACHE] ? CACHE : IMAGE;

    machine->operations[side][kind]++;
    if (machine->hold[side][kind]) {
        machine->waiting++;
        AWAIT(!machine->hold[side][kind]);
        machine->waiting--;
    }
    const int error = machine->before != NULL ? machine->before(machine, side, kind, offset) : 0;
    return error != 0 ? error : machine->fail[side][kind];
}

static void during(struct disk_observer *observer)
{
    struct machine *const machine = CONTAINER_OF(observer, struct machine, observer);

    if (machine->during != NULL) {
        machine->during(machine);
    }
}

static void ignore_status(struct store_client *client)
{
    (void)client;
}

static bool holds(const struct store_client *client, page_id page)
{
    const struct machine *const machine = CONTAINER_OF(client, struct machine, client);

    return machine->holds != NULL && machine->holds(page);
}

static void count_line(void *context, enum bc_log_level level, const char *line)
{
    (void)level;
    (void)line;
    ((struct machine *)context)->log_lines++;
}

static struct cachefile_options options_of(struct machine *machine)
{
    return (struct cachefile_options){
        .name = "cache",
        .logger = {BC_LOG_WARN, count_line, machine},
        .verify = machine->verify,
        .segment_blocks = machine->geometry.segment_blocks,
    };
}

static uint64_t image_capacity(struct geometry geometry)
{
    return geometry.image_pages * PAGE_BYTES + ROOM_TO_GROW;
}

static struct machine *allocate(struct geometry geometry)
{
    struct machine *const machine = region_create(1, sizeof *machine);

    REQUIRE(machine != NULL, "no memory for a machine");
    machine->observer = (struct disk_observer){PTHREAD_MUTEX_INITIALIZER, before, during};
    machine->client = (struct store_client){ignore_status, holds};
    machine->geometry = geometry;
    pthread_cond_init(&machine->ended, NULL);
    machine->last_read = calloc(image_capacity(geometry), 1);
    machine->requests = region_create(MAX_REQUESTS, sizeof *machine->requests);
    machine->buffers = region_create(MAX_REQUESTS, PAGE_BYTES);
    REQUIRE(machine->last_read != NULL && machine->requests != NULL && machine->buffers != NULL,
            "no memory for a machine");
    return machine;
}

struct machine *machine_create(struct geometry geometry, enum cachefile_mode mode)
{
    struct machine *const machine = allocate(geometry);
    struct history *const history = &machine->history;
    const struct cachefile_options options = options_of(machine);
    const uint64_t cache_bytes = (2 + geometry.segments * geometry.segment_blocks) * PAGE_BYTES;
    uint8_t data[BC_PAGE_SIZE];

    machine->tuning.mode = mode;
    history->bytes = geometry.image_pages * PAGE_BYTES - UINT64_C(3) * SECTOR_BYTES;
    machine->disks[CACHE] = disk_create(cache_bytes, cache_bytes, &machine->observer);
    machine->disks[IMAGE] =
        disk_create(history->bytes, image_capacity(geometry), &machine->observer);
    machine->disks[IMAGE]->buffered = true;
    history_end(history, history_begin(history, 0, geometry.image_pages, ++history->versions));
    history->epoch++;
    for (page_id page = 0; page < geometry.image_pages; page++) {
        history_fill_page(history, page, history->versions, data);
        disk_put(machine->disks[IMAGE], page * PAGE_BYTES, data, sizeof data);
    }
    REQUIRE(cachefile_create(&machine->disks[CACHE]->image, cache_bytes, &options, &machine->file,
                             &machine->failure) == 0,
            "%s", machine->failure.text);
    machine_stop(machine);
    return machine;
}

struct machine *machine_copy(const struct machine *machine)
{
    struct machine *const copy = allocate(machine->geometry);

    for (enum side side = 0; side < SIDES; side++) {
        copy->disks[side] = disk_copy(machine->disks[side], &copy->observer);
    }
    copy->tuning = machine->tuning;
    copy->holds = machine->holds;
    memcpy(&copy->history, &machine->history,
           offsetof(struct history, changes) + machine->history.count * sizeof(struct change));
    return copy;
}

void machine_cut_power(struct machine *machine, struct random *random)
{
    for (enum side side = 0; side < SIDES; side++) {
        disk_cut_power(machine->disks[side], random);
    }
}

void machine_destroy(struct machine *machine)
{
    machine_stop(machine);
    for (enum side side = 0; side < SIDES; side++) {
        image_close(&machine->disks[side]->image);
    }
    pthread_cond_destroy(&machine->ended);
    pthread_mutex_destroy(&machine->observer.lock);
    free(machine->last_read);
    region_destroy(machine->requests, MAX_REQUESTS, sizeof *machine->requests);
    region_destroy(machine->buffers, MAX_REQUESTS, PAGE_BYTES);
    region_destroy(machine, 1, sizeof *machine);
}

int machine_open(struct machine *machine)
{
    const struct cachefile_options options = options_of(machine);

    return cachefile_open(&machine->disks[CACHE]->image, &options, &machine->file,
                          &machine->failure);
}

struct cachefile_info machine_info(const struct machine *machine)
{
    struct cachefile_info info;

    cachefile_describe(machine->file, &info);
    return info;
}

struct cachefile_stats machine_stats(const struct machine *machine)
{
    struct cachefile_stats stats;

    cachefile_read_stats(machine->file, &stats);
    return stats;
}

int machine_start(struct machine *machine)
{
    const bool drains_first =
        machine->tuning.mode == CACHEFILE_WRITETHROUGH && machine_info(machine).has_changes;
    const struct cachefile_config config = {drains_first ? (struct cachefile_tuning){0}
                                                         : machine->tuning,
                                            IO_ENGINE_THREADS, .depth = DEPTH};
    struct failure *const failure = &machine->failure;
    struct store *image = NULL;
    bool same = false;
    int error = scheduler_create(&machine->disks[IMAGE]->image, IO_ENGINE_THREADS, DEPTH,
                                 &(struct logger){0}, &image, failure);

    if (error == 0) {
        error = cachefile_check_image(machine->file, image, &same, failure);
    }
    if (error == 0) {
        error = same ? cachefile_start(machine->file, image, &config, &machine->store, failure)
                     : FAIL(failure, -EXDEV, "the witnesses do not match");
    }
    if (error == 0) {
        store_attach(machine->store, &machine->client);
        error = drains_first ? cachefile_retune(machine->file, &machine->tuning, failure) : 0;
    } else {
        store_destroy(image);
    }
    if (error != 0) {
        machine_stop(machine);
    }
    return error;
}

int machine_mount(struct machine *machine)
{
    const int error = machine_open(machine);

    return error != 0 ? error : machine_start(machine);
}

void machine_stop(struct machine *machine)
{
    if (machine->store != NULL) {
        store_destroy(machine->store);
    } else {
        cachefile_close(machine->file);
    }
    machine->store = NULL;
    machine->file = NULL;
    REQUIRE(machine->pending == 0, "%u requests outlived the store", machine->pending);
}

static void check_read(struct machine *machine, const struct submission *read)
{
    const struct history *const history = &machine->history;
    const page_id page = read->io.page;
    const uint32_t version = history_version_of(history, page, read->io.data);

    REQUIRE(machine->trusts_reads || history_allows(history, read->change, page, version) ||
                (version == ZEROS && history_zeroes(history, read->change, page)),
            "wrong data: page %u has version %d", (unsigned)page, (int)version);
    memcpy(machine->last_read + page * PAGE_BYTES, read->io.data, PAGE_BYTES);
}

static void requests_done(struct list *requests, int result)
{
    struct machine *const machine =
        CONTAINER_OF(requests->first, struct submission, io.link)->machine;

    pthread_mutex_lock(&machine->observer.lock);
    for (const struct link *link; (link = list_pop(requests)) != NULL;) {
        struct submission *const request = CONTAINER_OF(link, struct submission, io.link);

        if (result != 0) {
            machine->error = result;
        } else if (request->io.kind == IO_READ) {
            check_read(machine, request);
        } else {
            history_end(&machine->history, request->change);
        }
        request->busy = false;
        machine->pending--;
    }
    pthread_cond_signal(&machine->ended);
    pthread_mutex_unlock(&machine->observer.lock);
}

static bool is_zeroing(enum io_kind kind)
{
    return kind == IO_ZERO || kind == IO_DISCARD;
}

/* A store does not order zeroings. One may overtake a read, which then gives either. */
static bool must_wait(const struct machine *machine, enum io_kind kind, page_id first,
                      uint32_t count)
{
    for (uint32_t i = 0, seen = 0; seen < machine->pending; seen += machine->requests[i++].busy) {
        const struct io_request *const other = &machine->requests[i].io;
        const page_id end = other->page + (is_zeroing(other->kind) ? other->pages : 1);

        if (machine->requests[i].busy && other->page < first + count && first < end &&
            (is_zeroing(other->kind) || (is_zeroing(kind) && other->kind == IO_WRITE))) {
            return true;
        }
    }
    return machine->pending + (is_zeroing(kind) ? 1 : count) > MAX_REQUESTS;
}

static void prepare(struct machine *machine, size_t slot, enum io_kind kind, page_id page,
                    uint32_t count)
{
    struct history *const history = &machine->history;
    struct submission *const request = &machine->requests[slot];

    *request = (struct submission){
        {kind, .page = page, .data = machine->buffers + slot * PAGE_BYTES, .done = requests_done},
        machine,
        history->count,
        true,
    };
    if (kind == IO_WRITE) {
        history_begin(history, page, 1, ++history->versions);
        history_fill_page(history, page, history->versions, request->io.data);
    } else if (is_zeroing(kind)) {
        history_begin(history, page, count, ZEROS);
        request->io.pages = count;
    }
    machine->pending++;
}

void machine_submit(struct machine *machine, enum io_kind kind, page_id first, uint32_t count)
{
    struct list requests = {0};

    pthread_mutex_lock(&machine->observer.lock);
    while (must_wait(machine, kind, first, count)) {
        pthread_cond_wait(&machine->ended, &machine->observer.lock);
    }
    for (size_t slot = 0; requests.count < (is_zeroing(kind) ? 1 : count); slot++) {
        if (!machine->requests[slot].busy) {
            prepare(machine, slot, kind, first + requests.count, count);
            list_append(&requests, &machine->requests[slot].io.link);
        }
    }
    pthread_mutex_unlock(&machine->observer.lock);
    store_submit(machine->store, &requests);
}

int machine_await(struct machine *machine)
{
    pthread_mutex_lock(&machine->observer.lock);
    while (machine->pending > 0) {
        pthread_cond_wait(&machine->ended, &machine->observer.lock);
    }
    const int error = machine->error;
    machine->error = 0;
    pthread_mutex_unlock(&machine->observer.lock);
    return error;
}

int machine_do(struct machine *machine, enum io_kind kind, page_id first, uint32_t count)
{
    machine_submit(machine, kind, first, count);
    return machine_await(machine);
}

void machine_sync(struct machine *machine)
{
    struct io_future future = {.request.kind = IO_SYNC};

    pthread_mutex_lock(&machine->observer.lock);
    machine->history.epoch++;
    pthread_mutex_unlock(&machine->observer.lock);
    store_start(machine->store, &future);
    REQUIRE(io_future_wait(&future) == 0, "a sync failed");
}

int machine_drain(struct machine *machine)
{
    const struct cachefile_drain drain = cachefile_begin_drain(machine->file);

    return cachefile_await_drain(machine->file, &drain, NEVER, &machine->failure);
}

uint64_t machine_seek(struct machine *machine, enum io_kind kind, uint64_t offset, int *error)
{
    struct io_future future = {.request = {kind, .offset = offset}};

    store_start(machine->store, &future);
    *error = io_future_wait(&future);
    if (*error == -ENXIO) {
        *error = 0;
        return machine->history.bytes;
    }
    return future.request.offset;
}

int machine_read_all(struct machine *machine)
{
    struct history *const history = &machine->history;
    const uint32_t pages = (uint32_t)pages_covering(history->bytes);

    for (uint32_t page = 0; page < pages; page += STORE_MAX_RUN) {
        machine_submit(machine, IO_READ, page, min_u32(pages - page, STORE_MAX_RUN));
    }
    const int error = machine_await(machine);

    pthread_mutex_lock(&machine->observer.lock);
    for (page_id page = 0; page < pages && error == 0 && !machine->trusts_reads; page++) {
        history_settle(history, page,
                       history_version_of(history, page, machine->last_read + page * PAGE_BYTES));
    }
    pthread_mutex_unlock(&machine->observer.lock);
    return error;
}

void machine_check_all(struct machine *machine)
{
    const int error = machine_read_all(machine);

    REQUIRE(error == 0, "cannot read: %s", strerror(-error));
    REQUIRE(machine_drain(machine) == 0, "%s", machine->failure.text);
    REQUIRE(machine_stats(machine).dirty_bytes == 0, "a drain left changes");
    pthread_mutex_lock(&machine->observer.lock);
    REQUIRE(history_is_current(&machine->history, machine->disks[IMAGE]->stable),
            "the image lacks a change after a drain");
    pthread_mutex_unlock(&machine->observer.lock);
}
