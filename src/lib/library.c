/* libblkcache's edge: the size-tagged configuration and statistics, and opening an image by name.
 */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/parse.h"
#include "base/region.h"
#include "image/file.h"
#include "image/mark.h"
#include "pool/pool.h"
#include "sched/scheduler.h"

/* The configuration of the first release. Later fields go at the end, with 0 as their default. */
#define FIRST_CONFIG_SIZE (offsetof(struct bc_config, log_context) + sizeof(void *))
#define KNOWN_FLAGS (BC_OPEN_READ_ONLY | BC_OPEN_CREATE)

/* A caller built against a later release is fine while it leaves the later fields alone. */
static bool uses_unknown_fields(const struct bc_config *config)
{
    const uint8_t *const bytes = (const uint8_t *)config;

    for (size_t i = sizeof *config; i < config->size; i++) {
        if (bytes[i] != 0) {
            return true;
        }
    }
    return false;
}

/* The index of a name, with 0 for NULL. */
static int choose(const char *field, const char *name, const char *const *names,
                  struct failure *failure)
{
    const int index = name != NULL ? parse_choice(name, names) : 0;

    return index >= 0 ? index
                      : FAIL(failure, -EINVAL, "%s \"%s\" is unknown; use %s", field, name,
                             parse_choices_text(names).text);
}

static int translate(const struct bc_config *config, struct pool_config *pool,
                     struct file_image_config *file, enum io_engine *io_engine,
                     struct failure *failure)
{
    const uint64_t frames = config->cache_bytes / PAGE_BYTES;
    int io = 0;
    int engine = 0;

    if ((config->flags & ~KNOWN_FLAGS) != 0) {
        return FAIL(failure, -EINVAL, "flags 0x%x are unknown", config->flags & ~KNOWN_FLAGS);
    }
    if (config->cache_bytes != 0 &&
        (frames == 0 || frames > POOL_MAX_FRAMES || config->cache_bytes > machine_memory_bytes())) {
        return FAIL(failure, -EINVAL, "cache_bytes must be from one page to the machine's memory");
    }
    if (config->k > REPLACER_MAX_K || config->io_depth > SCHEDULER_MAX_DEPTH ||
        config->image_bytes > INT64_MAX) {
        return FAIL(failure, -EINVAL, "k is at most %d, io_depth %d, and image_bytes 2^63 - 1",
                    REPLACER_MAX_K, SCHEDULER_MAX_DEPTH);
    }
    if (choose("policy", config->policy, policy_names(), failure) < 0 ||
        (io = choose("image_io", config->image_io, image_io_names, failure)) < 0 ||
        (engine = choose("io_engine", config->io_engine, io_engine_names, failure)) < 0) {
        return -EINVAL;
    }
    pool->frames = frames != 0 ? (uint32_t)frames : pool->frames;
    pool->policy = policy_find(config->policy);
    pool->k = config->k != 0 ? config->k : pool->k;
    *io_engine = (enum io_engine)engine;
    file->io = (enum image_io)io;
    file->least_bytes = config->image_bytes;
    file->read_only = (config->flags & BC_OPEN_READ_ONLY) != 0;
    file->create =
        !file->read_only && ((config->flags & BC_OPEN_CREATE) != 0 || config->image_bytes != 0);
    return 0;
}

int bc_pool_open(const char *image, const struct bc_config *config, struct bc_pool **pool)
{
    struct bc_config known = BC_CONFIG_INIT;
    struct pool_config pool_config = pool_default_config();
    struct file_image_config file_config = {0};
    enum io_engine engine = IO_ENGINE_AUTO;
    struct image *opened = NULL;
    struct store *store = NULL;
    struct failure failure;

    if (pool == NULL) {
        return -EINVAL;
    }
    *pool = NULL;
    if (config != NULL && config->size < FIRST_CONFIG_SIZE) {
        /* Every release has these two fields. Any size but 0 suggests that they hold garbage. */
        if (config->size == 0) {
            log_message(&(struct logger){BC_LOG_ERROR, config->log, config->log_context},
                        BC_LOG_ERROR, "the configuration has no size; start from BC_CONFIG_INIT");
        }
        return -EINVAL;
    }
    if (config != NULL) {
        memcpy(&known, config, (size_t)min_u64(config->size, sizeof known));
    }
    pool_config.logger = (struct logger){BC_LOG_DEBUG, known.log, known.log_context};

    int error = config != NULL && uses_unknown_fields(config)
                    ? FAIL(&failure, -E2BIG, "the configuration needs a later libblkcache")
                    : translate(&known, &pool_config, &file_config, &engine, &failure);
    if (error == 0 && image == NULL) {
        error = FAIL(&failure, -EINVAL, "the image's path is NULL");
    }
    if (error == 0) {
        error = file_image_open(image, &file_config, &pool_config.logger, &opened, &failure);
    }
    if (error == 0) {
        error = mark_respect(opened, image, &failure);
    }
    if (error == 0) {
        error = scheduler_create(opened, engine,
                                 known.io_depth != 0 ? known.io_depth : SCHEDULER_DEFAULT_DEPTH,
                                 &pool_config.logger, &store, &failure);
    }
    if (error == 0) {
        error = pool_create(store, &pool_config, pool, &failure);
    }
    if (error != 0) {
        image_abandon(opened);
        log_message(&pool_config.logger, BC_LOG_ERROR, "%s", failure.text);
    }
    return error;
}

int bc_pool_close(struct bc_pool *pool)
{
    if (pool == NULL) {
        return 0;
    }
    struct image *const image = scheduler_image(pool_store(pool));

    image_announce_close(image);
    pool_adopt_guards(pool);
    const int error = bc_pool_sync(pool);
    pool_destroy(pool);
    image_close(image);
    return error;
}

int bc_pool_stats(struct bc_pool *pool, struct bc_stats *stats, size_t size)
{
    struct pool_stats all;

    if (size < sizeof stats->size) {
        return -EINVAL;
    }
    pool_read_stats(pool, &all);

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
    };
    memset(stats, 0, size);
    memcpy(stats, &known, (size_t)known.size);
    return 0;
}
