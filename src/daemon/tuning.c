#include "config.h"

#include "daemon/tuning.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/monotonic.h"
#include "base/region.h"
#include "base/wait.h"
#include "control/pin.h"

struct cachefile_tuning tuning_cache_file(const struct options *options)
{
    static const enum cachefile_mode modes[] = {
        [WRITE_BACK] = CACHEFILE_WRITEBACK,
        [WRITE_THROUGH] = CACHEFILE_WRITETHROUGH,
        [WRITE_ORDERED] = CACHEFILE_ORDERED,
    };

    return (struct cachefile_tuning){modes[options->write_mode], options->dirty_expire};
}

struct pool_config tuning_pool_config(const struct options *options)
{
    const uint64_t most_bytes = min_u64(machine_memory_bytes(), region_reservable_bytes());

    return (struct pool_config){
        .frames = (uint32_t)(options->cache_size / PAGE_BYTES),
        .max_frames = min_u32(most_bytes / PAGE_BYTES, POOL_MAX_FRAMES),
        .policy = policy_find(policy_names()[options->policy]),
        .k = (uint32_t)options->k,
        .estimate_curve = true,
        .cleaning = true,
        .dirty_ratio = (uint32_t)options->dirty_ratio,
        .dirty_expire = options->dirty_expire,
    };
}

struct volume_config tuning_volume_config(const struct options *options)
{
    return (struct volume_config){
        .readahead = options->readahead != OPTION_UNSET ? options->readahead : READAHEAD_AUTO,
        .write_through = options->write_mode == WRITE_THROUGH,
    };
}

void tuning_init(struct tuning *tuning, const struct options *options)
{
    pthread_mutex_init(&tuning->change_lock, NULL);
    pthread_mutex_init(&tuning->lock, NULL);
    tuning->options = *options;
    tuning->spin = options->spin_microseconds * MICROSECOND;
}

void tuning_destroy(struct tuning *tuning)
{
    pthread_mutex_destroy(&tuning->lock);
    pthread_mutex_destroy(&tuning->change_lock);
}

static struct options tuning_read(struct tuning *tuning)
{
    pthread_mutex_lock(&tuning->lock);
    const struct options options = tuning->options;
    pthread_mutex_unlock(&tuning->lock);
    return options;
}

void tuning_describe(struct tuning *tuning, struct control_report *report)
{
    const struct options options = tuning_read(tuning);

    SET_TEXT(report->status.policy, policy_names()[options.policy]);
    SET_TEXT(report->write_mode, write_mode_names[options.write_mode]);
    SET_TEXT(report->log_level, log_level_names[options.log_level]);
    report->mount.k = options.k;
    report->mount.dirty_ratio = options.dirty_ratio;
    report->mount.dirty_expire = options.dirty_expire;
    report->mount.readahead_auto = options.readahead == OPTION_UNSET;
    report->mount.readahead = report->mount.readahead_auto
                                  ? volume_read_guesses(tuning->volume).window
                                  : options.readahead;
    report->mount.spin = options.spin_microseconds;
}

static int retune_pool(struct tuning *tuning, const struct options *options,
                       struct failure *failure)
{
    const struct pool_config pool = tuning_pool_config(options);
    const int error = pool_retune(tuning->pool, &pool);

    if (error == -ENOMEM) {
        return FAIL(failure, error, "there is not enough memory for that, so nothing has changed");
    }
    if (error == -E2BIG) {
        const uint32_t pinned = pool_wired_pages(tuning->pool);

        return FAIL(failure, error,
                    "%" PRIu32 " pages (%s) are pinned, and at most half of the cache can be; "
                    "unpin some, or use at least cache_size=%s; nothing has changed",
                    pinned, text_of_size(pinned * PAGE_BYTES).text, pin_cache_size(pinned).text);
    }
    if (error == -ETIMEDOUT) {
        return FAIL(
            failure, error,
            "the cache cannot shrink while the server does not answer; nothing has changed");
    }
    if (error != 0) {
        return FAIL(failure, -EIO,
                    "the cache cannot shrink, because the image gave: %s; nothing has changed",
                    strerror(-error));
    }
    return 0;
}

static int retune_cache_file(struct tuning *tuning, const struct options *options,
                             struct failure *failure)
{
    const struct cachefile_tuning wanted = tuning_cache_file(options);
    struct failure cause;
    const int error = attachment_retune(tuning->attachment, &wanted, &cause);

    return error == 0 ? 0
                      : FAIL(failure, error == -EINVAL ? error : -EIO, "%.*s; nothing has changed",
                             PATH_MAX, cause.text);
}

/* What can fail goes first. */
static int apply(struct tuning *tuning, const struct options *old, const struct options *options,
                 struct failure *failure)
{
    const struct volume_config volume = tuning_volume_config(options);
    struct failure undoing;
    int error = retune_cache_file(tuning, options, failure);

    if (error != 0) {
        return error;
    }
    if ((error = retune_pool(tuning, options, failure)) != 0) {
        if (retune_cache_file(tuning, old, &undoing) != 0) {
            log_message(tuning->logger, BC_LOG_ERROR, "the cache file stays in write_mode=%s: %s",
                        write_mode_names[options->write_mode], undoing.text);
        }
        return error;
    }
    volume_retune(tuning->volume, &volume);
    tuning->spin = options->spin_microseconds * MICROSECOND;
    *tuning->log_level = (enum bc_log_level)options->log_level;
    pthread_mutex_lock(&tuning->lock);
    tuning->options = *options;
    pthread_mutex_unlock(&tuning->lock);
    return 0;
}

static int change(struct tuning *tuning, char *list,
                  int (*parse)(struct options *options, char *list, struct failure *failure),
                  struct failure *failure)
{
    char asked[512];

    snprintf(asked, sizeof asked, "%s", list);
    wait_lock(&tuning->change_lock);
    const struct options old = tuning_read(tuning);
    struct options options = old;
    const int error = parse(&options, list, failure) == 0 && options_check(&options, failure) == 0
                          ? apply(tuning, &old, &options, failure)
                          : -EINVAL;
    pthread_mutex_unlock(&tuning->change_lock);

    if (error == 0) {
        log_message(tuning->logger, BC_LOG_INFO, "set %s", asked);
    }
    /* Who asks for this expects a clean cache. A page that cannot be written is logged and kept. */
    if (error == 0 && options.write_mode == WRITE_THROUGH && old.write_mode != WRITE_THROUGH) {
        volume_serve(tuning->volume,
                     &(struct request){REQUEST_WRITE_OUT, 0, ALL_BYTES, .deadline = NEW_DEADLINE});
    }
    return error;
}

int tuning_set(struct tuning *tuning, char *list, struct failure *failure)
{
    return change(tuning, list, options_change, failure);
}

int tuning_remount(struct tuning *tuning, char *list, struct failure *failure)
{
    return change(tuning, list, options_remount, failure);
}

int tuning_confirm(struct tuning *tuning, const struct options *initial, const char *list,
                   struct failure *failure)
{
    const struct options candidates[] = {*initial, tuning_read(tuning)};
    int error = -EBUSY;

    for (size_t i = 0; i < LENGTH(candidates) && error != 0; i++) {
        char *const copy = strdup(list);

        error = copy != NULL ? options_confirm(&candidates[i], copy, failure)
                             : FAIL(failure, -ENOMEM, "out of memory");
        free(copy);
    }
    return error == 0 ? 0 : -EBUSY;
}
