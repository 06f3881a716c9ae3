/* libblkcache's edge: opening an image by name, closing it, and the size-tagged statistics. */
#include "config.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/sigpipe.h"
#include "lib/settings.h"

/* All that is below a pool. As its topmost store, it passes requests down. */
struct backing {
    struct store store;
    struct logger logger;
    struct image *image;
    struct attachment *attachment;
    pthread_mutex_t allocation_lock; /* held during I/O */
    char image_name[PATH_MAX];
    char cache_file[PATH_MAX];
    char ca_file[PATH_MAX];
};

static struct backing *backing_of(const struct bc_pool *pool)
{
    return CONTAINER_OF(pool_store(pool), struct backing, store);
}

static void destroy_stores(struct store *store)
{
    store_destroy(store->lower);
}

static int append_page(struct backing *backing, page_id *page)
{
    struct store *const lower = backing->store.lower;
    const uint64_t wanted = (image_page_count(backing->image) + 1) * PAGE_BYTES;
    struct failure failure;
    uint64_t bytes = 0;

    *page = image_page_count(backing->image);

    int error = store_prepare_growth(lower, wanted, &bytes, &failure);
    if (error != 0 || (error = store_grow(lower, wanted, &failure)) != 0) {
        log_message(&backing->logger, BC_LOG_ERROR, "%s", failure.text);
    }
    return error;
}

/* With a cache file no sync reaches the image, so its new size must be stable from the start. */
static int allocate_page(struct store *store, page_id *page)
{
    struct backing *const backing = CONTAINER_OF(store, struct backing, store);
    const struct image *const image = backing->image;

    if (attachment_path(backing->attachment) == NULL || image->ops->grow == NULL) {
        return store_allocate_page(store->lower, page);
    }
    pthread_mutex_lock(&backing->allocation_lock);
    const int error = image->free_count > 0 ? store_allocate_page(store->lower, page)
                                            : append_page(backing, page);
    pthread_mutex_unlock(&backing->allocation_lock);
    return error;
}

/* A program may have named a file in the folder "nbd:" before the library knew of URIs. */
static bool is_path(const char *name)
{
    char folder[PATH_MAX];

    snprintf(folder, sizeof folder, "%.*s", (int)strcspn(name, "/"), name);
    return image_kind_of(name) == &file_image_kind || access(folder, F_OK) == 0;
}

/* Unlike a mount's, it may be empty, or have no name left. */
static int open_file(struct backing *backing, const char *path, const struct settings *settings,
                     struct failure *failure)
{
    const struct file_image_config config = {
        .io = settings->image.io,
        .least_bytes = settings->image.least_bytes,
        .read_only = settings->image.read_only,
        .create = settings->create,
    };
    const int error = file_image_open(path, &config, &backing->logger, &backing->image, failure);

    if (error == 0 && realpath(path, backing->image_name) == NULL) {
        snprintf(backing->image_name, sizeof backing->image_name, "%s", path);
    }
    return error;
}

static int open_uri(struct backing *backing, const char *uri, const struct image_config *config,
                    struct failure *failure)
{
    const struct image_kind *const kind = image_kind_of(uri);
    struct sigpipe_guard guard;

    sigpipe_block(&guard);
    const int error = kind->open(uri, config, &backing->image, failure);
    sigpipe_restore(&guard);
    return error != 0 ? error : kind->show(uri, backing->image_name, failure);
}

/* The caller's texts need last only as long as the call. */
static const char *keep(char copy[PATH_MAX], const char *text)
{
    if (text == NULL) {
        return NULL;
    }
    snprintf(copy, PATH_MAX, "%s", text);
    return copy;
}

static int stack_stores(struct backing *backing, struct attachment_config config,
                        struct failure *failure)
{
    static const struct store_ops ops = {.allocate_page = allocate_page, .destroy = destroy_stores};
    struct store *store = NULL;

    config.image = backing->image;
    config.image_name = backing->image_name;
    config.path = keep(backing->cache_file, config.path);
    config.logger = &backing->logger;

    int error =
        scheduler_create(config.image, config.engine, config.depth, config.logger, &store, failure);
    if (error != 0) {
        return error;
    }
    if ((error = attachment_open(&config, store, &backing->attachment, failure)) != 0 ||
        (error = attachment_start(backing->attachment, &store, failure)) != 0) {
        store_destroy(store);
        return error;
    }
    store_init(&backing->store, &ops, store);
    return 0;
}

/* Its stores are gone by now. */
static void close_backing(struct backing *backing, bool undo)
{
    struct sigpipe_guard guard;

    attachment_destroy(backing->attachment, undo);
    sigpipe_block(&guard);
    (undo ? image_abandon : image_close)(backing->image);
    sigpipe_restore(&guard);
    pthread_mutex_destroy(&backing->allocation_lock);
    free(backing);
}

static int open_pool(const char *name, struct settings *settings, struct bc_pool **pool,
                     struct failure *failure)
{
    if (name == NULL) {
        return FAIL(failure, -EINVAL, "the image's path is NULL");
    }
    struct backing *const backing = calloc(1, sizeof *backing);
    if (backing == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    pthread_mutex_init(&backing->allocation_lock, NULL);
    backing->logger = settings->pool.logger;
    settings->image.logger = &backing->logger;
    settings->image.ca_file = keep(backing->ca_file, settings->image.ca_file);

    int error = is_path(name) ? open_file(backing, name, settings, failure)
                              : open_uri(backing, name, &settings->image, failure);
    if (error == 0) {
        error = stack_stores(backing, settings->attachment, failure);
    }
    if (error == 0) {
        error = pool_create(&backing->store, &settings->pool, pool, failure);
    }
    if (error != 0) {
        close_backing(backing, true);
    }
    return error;
}

int bc_pool_open(const char *image, const struct bc_config *config, struct bc_pool **pool)
{
    struct settings settings;
    struct failure failure;

    if (pool == NULL) {
        return -EINVAL;
    }
    *pool = NULL;

    int error = settings_read(config, &settings, &failure);
    if (error == 0) {
        error = open_pool(image, &settings, pool, &failure);
    }
    if (error != 0) {
        log_message(&settings.pool.logger, BC_LOG_ERROR, "%s", failure.text);
    }
    return error;
}

/* Gets all that was synced to the image itself. */
static int drain(struct backing *backing, uint64_t since)
{
    struct failure failure;

    if (!attachment_must_drain(backing->attachment, false)) {
        return 0;
    }
    const int error = attachment_drain(backing->attachment, since, 0, &failure);
    if (error != 0 && *failure.text != '\0') {
        log_message(&backing->logger, BC_LOG_ERROR, "%s", failure.text);
    }
    return error;
}

int bc_pool_close(struct bc_pool *pool)
{
    if (pool == NULL) {
        return 0;
    }
    struct backing *const backing = backing_of(pool);
    const uint64_t since = monotonic_now();

    image_announce_close(backing->image);
    attachment_announce_close(backing->attachment);
    pool_adopt_guards(pool);

    const int unsynced = bc_pool_sync(pool);
    const int undrained = drain(backing, since);

    attachment_finish(backing->attachment, unsynced == 0);
    pool_destroy(pool);
    close_backing(backing, false);
    return unsynced != 0 ? unsynced : undrained;
}

int bc_pool_stats(struct bc_pool *pool, struct bc_stats *stats, size_t size)
{
    struct cachefile_stats file;
    struct pool_stats all;

    if (size < sizeof stats->size) {
        return -EINVAL;
    }
    pool_read_stats(pool, &all);
    attachment_read_stats(backing_of(pool)->attachment, &file);

    const struct bc_stats known = {
        .size = min_u64(size, sizeof known),
        .frames = all.frames,
        .resident_pages = all.resident_pages,
        .dirty_pages = all.dirty_pages,
        .hits = all.hits,
        .misses = all.misses,
        .evictions = all.evictions,
        .writebacks = all.writebacks,
        .pages_read = all.pages_read,
        .pages_written = all.pages_written,
        .image_reads = all.image_reads,
        .image_writes = all.image_writes,
        .io_errors = all.io_errors,
        .cache_file_hits = file.hits,
        .cache_file_misses = file.misses,
        .cache_file_dirty_bytes = file.dirty_bytes,
    };
    memset(stats, 0, size);
    memcpy(stats, &known, (size_t)known.size);
    return 0;
}
