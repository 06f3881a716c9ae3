#include "config.h"

#include "fuse/service.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/program.h"
#include "base/text.h"
#include "base/wait.h"
#include "fuse/daemon.h"
#include "fuse/mount.h"
#include "fuse/outputs.h"
#include "fuse/utab.h"
#include "image/file.h"
#include "image/nbd.h"
#include "image/uri.h"
#include "volume/warmer.h"

#define RETRY_INTERVAL (250 * MILLISECOND)

struct service {
    const struct options *options;
    struct mountpoint mountpoint;
    char image_path[PATH_MAX]; /* or its URI, without secrets */
    struct outputs outputs;
    struct image *image;
    struct bc_pool *pool;
    struct volume *volume;
    struct warmer *warmer; /* or NULL */
    struct tuning tuning;
    struct mount *mount;
    int signals;
};

static int open_export(struct service *service, const char *uri, struct failure *failure)
{
    const struct options *const options = service->options;
    const struct nbd_image_config config = {
        .timeout = options->timeout,
        .least_bytes = options->size != OPTION_UNSET ? options->size : 0,
        .depth = (uint32_t)options->io_depth,
        .read_only = options->read_only,
    };

    return nbd_image_open(uri, &config, &service->outputs.logger, &service->image,
                          service->image_path, failure);
}

static int open_file(struct service *service, const char *path, struct failure *failure)
{
    const struct options *const options = service->options;
    const bool sized = options->size != OPTION_UNSET;
    const struct file_image_config config = {
        .io = (enum image_io)options->image_io,
        .least_bytes = sized ? options->size : 0,
        .read_only = options->read_only,
        .create = sized && !options->read_only,
    };
    const int error =
        file_image_open(path, &config, &service->outputs.logger, &service->image, failure);

    if (error == -ENOENT && !sized && !options->read_only) {
        return FAIL(failure, error, "%s: cannot open the image: %s; size=SIZE creates one", path,
                    strerror(ENOENT));
    }
    if (error != 0) {
        return error;
    }
    if (service->image->bytes == 0) {
        return FAIL(failure, -EINVAL, "%s: the image is empty; size=SIZE grows it", path);
    }
    return realpath(path, service->image_path) != NULL
               ? 0
               : failure_from_errno(failure, path, "resolve the image's path");
}

static int create_cache(struct service *service, struct failure *failure)
{
    const struct options *const options = service->options;
    const struct logger *const logger = &service->outputs.logger;
    const struct volume_config volume = tuning_volume_config(options);
    struct pool_config pool = tuning_pool_config(options);

    pool.logger = *logger;

    const int error = pool_create(service->image, &pool, &service->pool, failure);
    if (error != 0) {
        return error;
    }
    if ((service->volume = volume_create(service->pool, &volume)) == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    service->tuning.pool = service->pool;
    service->tuning.volume = service->volume;
    service->tuning.logger = logger;
    service->tuning.log_level = &service->outputs.level;
    return options->warm_file != NULL
               ? warmer_create(options->warm_file, service->pool, logger, &service->warmer, failure)
               : 0;
}

static int start_mount(struct service *service, struct failure *failure)
{
    const struct mount_config config = {
        .options = service->options,
        .tuning = &service->tuning,
        .mountpoint = &service->mountpoint,
        .image = service->image_path,
        .pool = service->pool,
        .volume = service->volume,
        .logger = &service->outputs.logger,
    };
    int error = mount_create(&config, &service->mount, failure);

    if (error == 0) {
        error = outputs_start(&service->outputs, failure);
    }
    return error != 0 ? error : mount_start(service->mount, service->outputs.recorder, failure);
}

static bool start(struct service *service, const char *image, const char *mountpoint,
                  bool foreground, struct failure *failure)
{
    const struct options *const options = service->options;

    return outputs_open_log(&service->outputs, options, image, foreground, failure) == 0 &&
           mountpoint_resolve(mountpoint, &service->mountpoint, failure) == 0 &&
           (uri_is_meant(image) ? open_export : open_file)(service, image, failure) == 0 &&
           (service->signals = daemon_catch_signals(failure)) >= 0 &&
           outputs_open_rest(&service->outputs, options, image, failure) == 0 &&
           create_cache(service, failure) == 0 && start_mount(service, failure) == 0;
}

static void log_unwritten(void *context, uint64_t offset, uint64_t length)
{
    log_message(context, BC_LOG_ERROR,
                "could not write %" PRIu64 " bytes at offset %" PRIu64 " (to %" PRIu64 ")", length,
                offset, offset + length - 1);
}

/* Syncs and unmounts, in that order, so that a mount that has gone has usually left its data. */
static int finish(struct service *service, uint64_t patience)
{
    struct logger *const logger = &service->outputs.logger;
    const bool lost_mapped = mount_lost_mapped_changes(service->mount);
    int error = volume_sync(service->volume, 0, ALL_BYTES);
    /* Waiting for a server has used the time up already. */
    const uint64_t deadline =
        (image_is_away(service->image) ? wait_job_since() : monotonic_now()) + patience;

    mount_destroy(service->mount);
    service->mount = NULL;
    utab_remove(&service->mountpoint);
    if (error != 0 && monotonic_now() < deadline) {
        log_message(logger, BC_LOG_WARN,
                    "%s: the last flush failed: %s; trying for up to %g seconds",
                    service->image_path, strerror(-error), (double)patience / (double)SECOND);
    }
    while (error != 0 && monotonic_now() < deadline) {
        monotonic_sleep(min_u64(RETRY_INTERVAL, patience));
        error = volume_sync(service->volume, 0, ALL_BYTES);
    }
    const int unsettled = image_settle(service->image);
    error = error != 0 ? error : unsettled;
    if (lost_mapped) {
        log_message(logger, BC_LOG_ERROR, "changes made through a shared mapping were lost");
        error = error != 0 ? error : -EIO;
    }
    if (error == 0) {
        log_message(logger, BC_LOG_INFO, "unmounted %s; all data is on %s",
                    service->mountpoint.path, service->image_path);
        return EXIT_SUCCESS;
    }
    if (pool_list_unwritten(service->pool, log_unwritten, logger)) {
        log_message(logger, BC_LOG_ERROR, "any change since the last good sync may be lost");
    }
    log_message(logger, BC_LOG_ERROR, "unmounted %s; data was lost, because %s gave: %s",
                service->mountpoint.path, service->image_path, strerror(-error));
    return EXIT_FAILURE;
}

static int serve(struct service *service)
{
    const struct pool_config config = pool_read_config(service->pool);

    log_message(&service->outputs.logger, BC_LOG_INFO, "mounted %s (%s) on %s with a cache of %s",
                service->image_path, text_of_size(service->image->bytes).text,
                service->mountpoint.path, text_of_size(config.frames * PAGE_BYTES).text);
    log_message(&service->outputs.logger, BC_LOG_DEBUG,
                "policy %s, %s image I/O, engine %s, depth %" PRIu32, config.policy->name,
                service->image->direct ? "direct" : "buffered", pool_io_engine(service->pool),
                config.io_depth);
    utab_add(&service->mountpoint, &service->outputs.logger);
    daemon_ready();
    warmer_start(service->warmer);

    const enum mount_end end = mount_run(service->mount, service->signals);
    warmer_interrupt(service->warmer);
    const int status = finish(service, end == MOUNT_FORCED ? 0 : service->options->timeout);
    warmer_save(service->warmer);
    return end == MOUNT_BROKEN ? EXIT_FAILURE : status;
}

int service_run(const struct options *options, const char *image, const char *mountpoint,
                bool foreground)
{
    struct service service = {.options = options, .signals = -1};
    struct failure failure;

    daemon_prepare();
    if (!foreground && daemon_fork(&failure) != 0) {
        return program_say(EXIT_FAILURE, "%s", failure.text);
    }
    tuning_init(&service.tuning, options);

    const bool started = start(&service, image, mountpoint, foreground, &failure);
    const int status = started ? serve(&service) : program_say(EXIT_FAILURE, "%s", failure.text);

    mount_destroy(service.mount);
    tuning_destroy(&service.tuning);
    warmer_destroy(service.warmer);
    volume_destroy(service.volume);
    pool_destroy(service.pool);
    outputs_close_rest(&service.outputs, !started);
    (started ? image_close : image_abandon)(service.image);
    outputs_close(&service.outputs, !started);
    if (service.signals >= 0) {
        close(service.signals);
    }
    return status;
}
