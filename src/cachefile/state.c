#include "config.h"

#include "cachefile/state.h"

#include <errno.h>
#include <string.h>

/* Nothing announces that a server has stalled, so those who wait for one look this often. */
#define LOOK_INTERVAL (100 * MILLISECOND)
#define CHECKPOINT_ATTEMPTS 2

struct cachefile *state_create(struct image *device, const struct cachefile_options *options)
{
    const size_t name_bytes = strlen(options->name) + 1;
    struct cachefile *const file = calloc(1, sizeof *file + name_bytes);

    if (file != NULL) {
        file->options = *options;
        file->options.name = memcpy(file + 1, options->name, name_bytes);
        file->device.image = device;
        pthread_mutex_init(&file->checkpoint_lock, NULL);
        pthread_mutex_init(&file->lock, NULL);
        wait_init(&file->writer_needed);
        wait_init(&file->drainer_needed);
        wait_init(&file->reclaimer_needed);
        wait_init(&file->progressed);
    }
    return file;
}

void state_destroy(struct cachefile *file)
{
    ring_destroy(&file->ring);
    pthread_cond_destroy(&file->progressed);
    pthread_cond_destroy(&file->reclaimer_needed);
    pthread_cond_destroy(&file->drainer_needed);
    pthread_cond_destroy(&file->writer_needed);
    pthread_mutex_destroy(&file->lock);
    pthread_mutex_destroy(&file->checkpoint_lock);
    free(file);
}

static const char *error_text(int error)
{
    return error == -EBADMSG ? "a changed page in the cache file is damaged" : strerror(-error);
}

int state_fail(const struct cachefile *file, struct failure *failure, int error, const char *action)
{
    return FAIL(failure, error, "%s: cannot %s: %s", file->options.name, action, error_text(error));
}

void state_log_error(struct cachefile *file, int error, const char *action)
{
    log_limited(&file->options.logger, &file->error_log, BC_LOG_ERROR, "%s: cannot %s: %s",
                file->options.name, action, error_text(error));
}

void state_report_progress(const struct cachefile *file, const char *activity, uint64_t blocks,
                           uint64_t total_blocks)
{
    if (file->options.progress != NULL) {
        file->options.progress(file->options.context, activity, blocks * PAGE_BYTES,
                               total_blocks * PAGE_BYTES);
    }
}

int state_erase(struct cachefile *file, const char *activity, uint64_t from, uint64_t to)
{
    const struct layout *const layout = &file->ring.layout;
    int error = 0;

    for (uint64_t position = from; position < to && error == 0;) {
        const uint64_t end = min_u64(layout_segment_start(layout, position) + layout->segment, to);
        const uint32_t count = min_u32(end - position, DEVICE_MAX_ZEROS);

        state_report_progress(file, activity, position - from, to - from);
        error = device_write_zeros(&file->device, layout_block(layout, position), count);
        position += count;
    }
    return error;
}

int state_checkpoint(struct cachefile *file)
{
    int error = -EIO;

    wait_lock(&file->checkpoint_lock);
    pthread_mutex_lock(&file->lock);
    if (file->store.lower != NULL) {
        file->facts.bytes = max_u64(file->facts.bytes, store_bytes(file->store.lower));
    }
    struct superblock superblock = {0, file->ring.layout, file->ring.at, file->facts};
    pthread_mutex_unlock(&file->lock);

    /* The drain goes on without a checkpoint, which should take more than one bad moment. */
    for (int attempt = 0; attempt < CHECKPOINT_ATTEMPTS && error != 0; attempt++) {
        error = device_store_superblock(&file->device, &superblock);
    }

    pthread_mutex_lock(&file->lock);
    const bool concerns_writer = error != 0 || file->stored.tail != superblock.positions.tail;
    file->checkpoint_error = error;
    if (error == 0) {
        file->stored = superblock.positions;
    }
    if (concerns_writer) {
        pthread_cond_signal(&file->writer_needed);
        pthread_cond_broadcast(&file->progressed);
    }
    pthread_mutex_unlock(&file->lock);
    pthread_mutex_unlock(&file->checkpoint_lock);
    return error;
}

void state_forward(struct cachefile *file, struct store *store, struct list *requests)
{
    if (requests->count == 0) {
        return;
    }
    file->forwarding++;
    if (!file->closed) {
        store_submit(store, requests);
    }
    file->forwarding--;
    for (const struct link *link; (link = list_pop(requests)) != NULL;) {
        io_request_end(io_request_of(link), -ECANCELED);
    }
}

void state_close(struct cachefile *file)
{
    file->closed = true;
    while (file->forwarding > 0) {
        monotonic_sleep(MILLISECOND);
    }
}

int state_await(struct cachefile *file, struct store *image, uint64_t since, uint64_t until)
{
    const uint64_t expected_since = store_status(image, IO_READ, INVALID_PAGE).expected_since;
    const uint64_t now = monotonic_now();

    if (expected_since != 0 && max_u64(since, expected_since) + image->timeout <= now) {
        return -ETIMEDOUT;
    }
    wait_until(&file->progressed, &file->lock, min_u64(until, now + LOOK_INTERVAL));
    return 0;
}
