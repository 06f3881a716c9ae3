#include "config.h"

#include "daemon/service.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "base/program.h"
#include "base/text.h"
#include "daemon/background.h"
#include "daemon/signals.h"
#include "daemon/state.h"
#include "daemon/utab.h"
#include "image/name.h"
#include "sched/scheduler.h"

static uint64_t or_default(uint64_t option, uint64_t fallback)
{
    return option != OPTION_UNSET ? option : fallback;
}

static int open_image(struct service *service, const struct image_source *source,
                      struct failure *failure)
{
    const struct options *const options = service->options;
    const struct image_config config = {
        .io = (enum image_io)options->image_io,
        .least_bytes = or_default(options->size, 0),
        .timeout = options->timeout,
        .depth = (uint32_t)options->io_depth,
        .read_only = options->read_only,
        .ca_file = options->ca_file,
        .logger = &service->outputs.logger,
    };
    const int error = image_source_open(source, &config, &service->image, failure);

    return error != 0 ? error : image_source_show(source, service->image_path, failure);
}

/* Stacks the stores: the scheduler on the image, and any cache file on that. */
static int create_store(struct service *service, const struct image_source *image,
                        struct store **store, struct failure *failure)
{
    const struct options *const options = service->options;
    const struct attachment_config config = {
        .image = service->image,
        .image_name = service->image_path,
        .path = options->cache_file,
        .bytes = options->cache_file_size,
        .recover = options->recover,
        .drain_on_unmount = options->drain_on_unmount,
        .tuning = tuning_cache_file(options),
        .engine = (enum io_engine)options->io_engine,
        .depth = (uint32_t)options->io_depth,
        .logger = &service->outputs.logger,
    };
    int error = scheduler_create(service->image, config.engine, config.depth, config.logger, store,
                                 failure);

    if (error != 0) {
        return error;
    }
    service->engine = scheduler_engine_name(*store);
    if ((error = attachment_open(&config, *store, &service->attachment, failure)) != 0 ||
        (error = outputs_check_apart(options, image, failure)) != 0 ||
        (error = attachment_start(service->attachment, store, failure)) != 0) {
        store_destroy(*store);
    }
    return error;
}

static int create_cache(struct service *service, const struct image_source *image,
                        struct failure *failure)
{
    const struct options *const options = service->options;
    const struct logger *const logger = &service->outputs.logger;
    const struct volume_config volume = tuning_volume_config(options);
    struct pool_config pool = tuning_pool_config(options);
    struct store *store = NULL;
    int error = create_store(service, image, &store, failure);

    pool.logger = *logger;
    if (error == 0) {
        error = pool_create(store, &pool, &service->pool, failure);
    }
    if (error != 0) {
        return error;
    }
    if ((service->volume = volume_create(service->pool, &volume)) == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    service->tuning.attachment = service->attachment;
    service->tuning.pool = service->pool;
    service->tuning.volume = service->volume;
    service->tuning.logger = logger;
    service->tuning.log_level = &service->outputs.level;
    return options->warm_file != NULL
               ? warmer_create(options->warm_file, service->pool, logger, &service->warmer, failure)
               : 0;
}

static void describe(struct control *control, struct control_report *report)
{
    struct service *const service = CONTAINER_OF(control, struct service, control);
    const struct image *const image = service->image;

    SET_TEXT(report->status.image, service->image_path);
    SET_TEXT(report->status.io_engine, service->engine);
    SET_TEXT(report->status.image_io,
             image_io_names[image->direct ? IMAGE_IO_DIRECT : IMAGE_IO_BUFFERED]);
    SET_TEXT(report->connection, image_connection_name(image));
    tuning_describe(&service->tuning, report);
}

static int reconfigure(struct control *control, unsigned command, char *list,
                       struct failure *failure)
{
    struct service *const service = CONTAINER_OF(control, struct service, control);
    char name[PATH_MAX];

    if (command != CONTROL_CONFIRM) {
        return (command == CONTROL_SET ? tuning_set : tuning_remount)(&service->tuning, list,
                                                                      failure);
    }
    if (service->stopping) {
        return FAIL(failure, -EBUSY, "it is being unmounted");
    }
    if (image_name_has_changed(service->image, service->image_path, name)) {
        return FAIL(failure, -EBUSY, "its image has been renamed, deleted or replaced");
    }
    return tuning_confirm(&service->tuning, service->options, list, failure);
}

static int start_mount(struct service *service, struct failure *failure)
{
    const struct options *const options = service->options;
    const struct mount_config config = {
        .mountpoint = &service->mountpoint,
        .source = service->image_path,
        .generic = options->generic,
        .name = options->name,
        .uid = (uid_t)or_default(options->uid, getuid()),
        .gid = (gid_t)or_default(options->gid, getgid()),
        .mode = (mode_t)or_default(options->mode, options->read_only ? 0400 : 0600),
        .read_only = options->read_only,
        .no_atime = options->no_atime,
        .kernel_cache = options->kernel_cache,
        .flush_on_close = options->flush_on_close,
        .zero_gaps = (enum zero_gaps)options->zero_gaps,
        .io_depth = (uint32_t)options->io_depth,
        .timeout = options->timeout,
        .spin = &service->tuning.spin,
        .control = &service->control,
        .logger = &service->outputs.logger,
    };

    service->control.image = service->image;
    service->control.attachment = service->attachment;
    service->control.describe = describe;
    service->control.reconfigure = reconfigure;
    meter_init(&service->control.meter, service->volume);

    int error = mount_create(&config, &service->mount, failure);
    if (error == 0) {
        error = outputs_start(&service->outputs, failure);
    }
    service->control.meter.recorder = service->outputs.recorder;
    return error != 0 ? error : mount_start(service->mount, failure);
}

static bool start(struct service *service, const struct image_source *image, const char *mountpoint,
                  bool foreground, struct failure *failure)
{
    const struct options *const options = service->options;

    return outputs_open_log(&service->outputs, options, image, foreground, failure) == 0 &&
           mountpoint_resolve(mountpoint, &service->mountpoint, failure) == 0 &&
           image_source_check_mountpoint(image, service->mountpoint.path, failure) == 0 &&
           open_image(service, image, failure) == 0 &&
           (service->signals = signals_catch(failure)) >= 0 &&
           outputs_open_rest(&service->outputs, options, image, failure) == 0 &&
           create_cache(service, image, failure) == 0 && start_mount(service, failure) == 0;
}

static void await_end(struct service *service)
{
    while (!mount_await_end(service->mount, service->signals)) {
        const enum signal_action action = signals_take(service->signals, &service->outputs.logger);

        if (action == SIGNAL_STOP) {
            return;
        }
        if (action == SIGNAL_REOPEN_LOG) {
            outputs_reopen_log(&service->outputs,
                               &(struct image_source){.name = service->image_path});
        }
    }
}

static int serve(struct service *service)
{
    const struct pool_config config = pool_read_config(service->pool);

    log_message(&service->outputs.logger, BC_LOG_INFO, "mounted %s (%s) on %s with a cache of %s",
                service->image_path, text_of_size(service->image->bytes).text,
                service->mountpoint.path, text_of_size(config.frames * PAGE_BYTES).text);
    log_message(&service->outputs.logger, BC_LOG_DEBUG,
                "policy %s, %s image I/O, engine %s, depth %" PRIu32, config.policy->name,
                service->image->direct ? "direct" : "buffered", service->engine,
                (uint32_t)service->options->io_depth);
    utab_add(&service->mountpoint, &service->outputs.logger);
    daemon_ready();
    warmer_start(service->warmer);

    await_end(service);
    warmer_interrupt(service->warmer);

    const int status = shutdown_run(service);
    warmer_save(service->warmer);
    return status;
}

int service_run(const struct options *options, const struct image_source *image,
                const char *mountpoint, bool foreground)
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
    if (service.control.image != NULL) {
        meter_destroy(&service.control.meter);
    }
    tuning_destroy(&service.tuning);
    warmer_destroy(service.warmer);
    volume_destroy(service.volume);
    pool_destroy(service.pool);
    attachment_destroy(service.attachment, !started);
    outputs_close_rest(&service.outputs, !started);
    (started ? image_close : image_abandon)(service.image);
    outputs_close(&service.outputs, !started);
    if (service.signals >= 0) {
        close(service.signals);
    }
    return status;
}
