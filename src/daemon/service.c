#include "config.h"

#include "daemon/service.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/program.h"
#include "base/text.h"
#include "base/wait.h"
#include "daemon/background.h"
#include "daemon/loop_devices.h"
#include "daemon/outputs.h"
#include "daemon/signals.h"
#include "daemon/utab.h"
#include "fuse/mount.h"
#include "image/file.h"
#include "image/name.h"
#include "image/nbd.h"
#include "image/uri.h"
#include "volume/warmer.h"

#define RETRY_INTERVAL (250 * MILLISECOND)

/* How long a filesystem in the file gets to be unmounted, and the kernel to report a close. */
#define UNMOUNT_GRACE (5 * SECOND)
#define CLOSE_GRACE (200 * MILLISECOND)
#define CLOSE_POLL_INTERVAL (5 * MILLISECOND)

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
    bool lost_above;   /* a filesystem in the file could not be synced */
    bool cut_a_writer; /* the file was open for writing when serving stopped */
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

    struct store *store = NULL;
    int error = scheduler_create(service->image, (enum io_engine)options->io_engine,
                                 (uint32_t)options->io_depth, logger, &store, failure);
    if (error == 0) {
        error = pool_create(store, &pool, &service->pool, failure);
    }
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
           (service->signals = signals_catch(failure)) >= 0 &&
           outputs_open_rest(&service->outputs, options, image, failure) == 0 &&
           create_cache(service, failure) == 0 && start_mount(service, failure) == 0;
}

static void log_unwritten(void *context, uint64_t offset, uint64_t length)
{
    log_message(context, BC_LOG_ERROR,
                "could not write %" PRIu64 " bytes at offset %" PRIu64 " (to %" PRIu64 ")", length,
                offset, offset + length - 1);
}

static void await_end(struct service *service)
{
    while (!mount_await_end(service->mount, service->signals)) {
        const enum signal_action action = signals_take(service->signals, &service->outputs.logger);

        if (action == SIGNAL_STOP) {
            return;
        }
        if (action == SIGNAL_REOPEN_LOG) {
            outputs_reopen_log(&service->outputs, service->image_path);
        }
    }
}

static bool writers_stay(struct mount *mount, uint64_t grace)
{
    const uint64_t deadline = monotonic_now() + grace;

    while (mount_has_writers(mount) && monotonic_now() < deadline) {
        monotonic_sleep(CLOSE_POLL_INTERVAL);
    }
    return mount_has_writers(mount);
}

/* Returns true if something is still mounted on a loop device on the file. */
static bool sync_loop_devices(struct service *service, uint64_t timeout)
{
    const int result = loop_devices_sync(mount_device(service->mount), service->image, timeout);

    if (result < 0) {
        log_message(&service->outputs.logger, BC_LOG_ERROR,
                    "%s: cannot sync the loop devices on it: %s", service->mountpoint.path,
                    strerror(-result));
        service->lost_above = true;
    }
    return result == LOOP_DEVICES_IN_USE;
}

/* Takes in what the kernel holds for the file's writers, while requests are still served. */
static void drain_writers(struct service *service, bool forced)
{
    const uint64_t timeout = max_u64(service->options->timeout, UNMOUNT_GRACE);

    if (!writers_stay(service->mount, CLOSE_GRACE) || !sync_loop_devices(service, timeout) ||
        forced) {
        return;
    }
    log_message(&service->outputs.logger, BC_LOG_INFO,
                "%s: synced the loop devices on it; waiting for them to be unmounted",
                service->mountpoint.path);
    if (writers_stay(service->mount, UNMOUNT_GRACE)) {
        sync_loop_devices(service, timeout);
    }
}

static enum mount_end stop_serving(struct service *service)
{
    const enum mount_end end = mount_begin_stop(service->mount);

    if (end != MOUNT_BROKEN) {
        drain_writers(service, end == MOUNT_FORCED);
    }
    service->cut_a_writer = mount_has_writers(service->mount);
    return mount_stop(service->mount, service->lost_above);
}

/* The last sync has succeeded. Says where that leaves the data, and returns the exit status. */
static int report_synced(const struct service *service)
{
    const struct logger *const logger = &service->outputs.logger;
    const char *const mountpoint = service->mountpoint.path;
    const char *image = service->image_path;
    char name[PATH_MAX];

    if (image_loses_changes(service->image)) {
        log_message(logger, BC_LOG_ERROR,
                    "unmounted %s; data was lost, because %s has been deleted or replaced",
                    mountpoint, image);
        return EXIT_FAILURE;
    }
    if (service->lost_above) {
        log_message(logger, BC_LOG_ERROR,
                    "unmounted %s; what a loop device on it had not synced may be lost",
                    mountpoint);
        return EXIT_FAILURE;
    }
    if (image_name_has_changed(service->image, image, name)) {
        log_message(logger, BC_LOG_WARN, "%s: no longer names the image, which is now %s", image,
                    name);
        image = name;
    }
    if (service->cut_a_writer) {
        log_message(logger, BC_LOG_WARN,
                    "unmounted %s while a writer still had the file open; what it had written to "
                    "the file is on %s, and anything more is lost",
                    mountpoint, image);
    } else {
        log_message(logger, BC_LOG_INFO, "unmounted %s; all data is on %s", mountpoint, image);
    }
    return EXIT_SUCCESS;
}

/* Syncs and unmounts, in that order, so that a mount that has gone has usually left its data. */
static int finish(struct service *service, uint64_t timeout)
{
    struct logger *const logger = &service->outputs.logger;
    const bool lost_mapped = mount_lost_mapped_changes(service->mount);
    int error = volume_sync(service->volume, 0, ALL_BYTES);
    /* Waiting for a server has used the time up already. */
    const uint64_t deadline =
        (image_is_away(service->image) ? wait_job_since() : monotonic_now()) + timeout;

    mount_destroy(service->mount);
    service->mount = NULL;
    utab_remove(&service->mountpoint);
    if (error != 0 && monotonic_now() < deadline) {
        log_message(logger, BC_LOG_WARN,
                    "%s: the last flush failed: %s; trying for up to %g seconds",
                    service->image_path, strerror(-error), (double)timeout / (double)SECOND);
    }
    while (error != 0 && monotonic_now() < deadline) {
        monotonic_sleep(min_u64(RETRY_INTERVAL, timeout));
        error = volume_sync(service->volume, 0, ALL_BYTES);
    }
    const int unsettled = image_settle(service->image);
    error = error != 0 ? error : unsettled;
    if (lost_mapped) {
        log_message(logger, BC_LOG_ERROR, "changes made through a shared mapping were lost");
        error = error != 0 ? error : -EIO;
    }
    if (error == 0) {
        return report_synced(service);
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
                service->image->direct ? "direct" : "buffered",
                scheduler_engine_name(pool_store(service->pool)),
                (uint32_t)service->options->io_depth);
    utab_add(&service->mountpoint, &service->outputs.logger);
    daemon_ready();
    warmer_start(service->warmer);

    await_end(service);
    warmer_interrupt(service->warmer);

    const enum mount_end end = stop_serving(service);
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
    signals_prepare();
    if (!foreground && daemon_fork(image, &failure) != 0) {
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
