#include "config.h"

#include "lib/settings.h"

#include <errno.h>
#include <string.h>

#include "attach/verdict.h"
#include "base/parse.h"
#include "base/region.h"
#include "base/text.h"

/* The configuration of the first release. Later fields go at the end, with 0 as their default. */
#define FIRST_CONFIG_SIZE (offsetof(struct bc_config, log_context) + sizeof(void *))
#define KNOWN_FLAGS (BC_OPEN_READ_ONLY | BC_OPEN_CREATE)

/* As for a mount. */
#define DEFAULT_TIMEOUT (30 * SECOND)
#define MAX_TIMEOUT_MS (UINT64_C(1000) * 3600 * 24 * 365)
#define DIRTY_EXPIRE (5 * SECOND)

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

static int read_pool(const struct bc_config *config, struct pool_config *pool,
                     struct failure *failure)
{
    const uint64_t frames = config->cache_bytes / PAGE_BYTES;

    if (config->cache_bytes != 0 &&
        (frames == 0 || frames > POOL_MAX_FRAMES || config->cache_bytes > machine_memory_bytes())) {
        return FAIL(failure, -EINVAL, "cache_bytes must be from one page to the machine's memory");
    }
    if (config->k > REPLACER_MAX_K) {
        return FAIL(failure, -EINVAL, "k is at most %d", REPLACER_MAX_K);
    }
    if (choose("policy", config->policy, policy_names(), failure) < 0) {
        return -EINVAL;
    }
    pool->frames = frames != 0 ? (uint32_t)frames : pool->frames;
    pool->policy = policy_find(config->policy);
    pool->k = config->k != 0 ? config->k : pool->k;
    return 0;
}

static int read_image(const struct bc_config *config, struct settings *settings,
                      struct failure *failure)
{
    const int io = choose("image_io", config->image_io, image_io_names, failure);

    if (io < 0) {
        return io;
    }
    if ((config->flags & ~KNOWN_FLAGS) != 0) {
        return FAIL(failure, -EINVAL, "flags 0x%x are unknown", config->flags & ~KNOWN_FLAGS);
    }
    if (config->io_depth > SCHEDULER_MAX_DEPTH || config->image_bytes > INT64_MAX ||
        config->timeout_ms > MAX_TIMEOUT_MS) {
        return FAIL(failure, -EINVAL,
                    "io_depth is at most %d, image_bytes 2^63 - 1, and timeout_ms a year",
                    SCHEDULER_MAX_DEPTH);
    }
    settings->image = (struct image_config){
        .io = (enum image_io)io,
        .least_bytes = config->image_bytes,
        .timeout = config->timeout_ms != 0 ? config->timeout_ms * MILLISECOND : DEFAULT_TIMEOUT,
        .depth = config->io_depth != 0 ? config->io_depth : SCHEDULER_DEFAULT_DEPTH,
        .read_only = (config->flags & BC_OPEN_READ_ONLY) != 0,
        .ca_file = config->ca_file,
    };
    settings->create = !settings->image.read_only &&
                       ((config->flags & BC_OPEN_CREATE) != 0 || config->image_bytes != 0);
    return 0;
}

static int check_cache_file(const struct bc_config *config, bool ordered, struct failure *failure)
{
    const uint64_t bytes = config->cache_file_size;
    enum recovery action = RECOVER_FORGET;
    uint32_t token = 0;

    if (config->cache_file == NULL && (bytes != 0 || ordered)) {
        return FAIL(failure, -EINVAL, "%s needs a cache_file",
                    ordered ? "write_mode \"ordered\"" : "cache_file_size");
    }
    if (config->cache_file != NULL &&
        (*config->cache_file == '\0' || strlen(config->cache_file) >= PATH_MAX)) {
        return FAIL(failure, -EINVAL, "cache_file must have 1 to %d bytes", PATH_MAX - 1);
    }
    if (bytes != 0 && (bytes < ATTACHMENT_MIN_BYTES || bytes > CACHEFILE_MAX_BYTES)) {
        return FAIL(failure, -EINVAL, "cache_file_size must be from %s to %s",
                    text_of_size(ATTACHMENT_MIN_BYTES).text,
                    text_of_size(CACHEFILE_MAX_BYTES).text);
    }
    if (config->recover != NULL && recovery_parse(config->recover, &action, &token) != 0) {
        return FAIL(failure, -EINVAL,
                    "recover \"%s\" is not forget, rebind or salvage with a token; copy it from "
                    "the refusal",
                    config->recover);
    }
    return 0;
}

static int read_attachment(const struct bc_config *config, struct settings *settings,
                           struct failure *failure)
{
    static const char *const modes[] = {[CACHEFILE_WRITEBACK] = "writeback",
                                        [CACHEFILE_ORDERED] = "ordered",
                                        [CACHEFILE_WRITETHROUGH] = "writethrough",
                                        NULL};
    const int engine = choose("io_engine", config->io_engine, io_engine_names, failure);
    const int mode = engine < 0 ? engine : choose("write_mode", config->write_mode, modes, failure);

    if (mode < 0) {
        return mode;
    }
    settings->attachment = (struct attachment_config){
        .path = config->cache_file,
        .bytes = config->cache_file_size,
        .recover = config->recover,
        .drain_on_unmount = true,
        .tuning = {(enum cachefile_mode)mode, DIRTY_EXPIRE},
        .engine = (enum io_engine)engine,
        .depth = settings->image.depth,
    };
    return check_cache_file(config, mode == CACHEFILE_ORDERED, failure);
}

int settings_read(const struct bc_config *config, struct settings *settings,
                  struct failure *failure)
{
    struct bc_config known = BC_CONFIG_INIT;

    *settings = (struct settings){.pool = pool_default_config()};
    if (config != NULL && config->size < FIRST_CONFIG_SIZE) {
        /* Every release has these two fields. Any size but 0 suggests that they hold garbage. */
        if (config->size == 0) {
            settings->pool.logger = (struct logger){BC_LOG_ERROR, config->log, config->log_context};
        }
        return FAIL(failure, -EINVAL, "the configuration has no size; start from BC_CONFIG_INIT");
    }
    if (config != NULL) {
        memcpy(&known, config, (size_t)min_u64(config->size, sizeof known));
    }
    settings->pool.logger = (struct logger){BC_LOG_DEBUG, known.log, known.log_context};
    if (config != NULL && uses_unknown_fields(config)) {
        return FAIL(failure, -E2BIG, "the configuration needs a later libblkcache");
    }
    int error = read_pool(&known, &settings->pool, failure);
    if (error == 0) {
        error = read_image(&known, settings, failure);
    }
    return error != 0 ? error : read_attachment(&known, settings, failure);
}
