/* The end of a mount: taking in what its users have written, and getting that to the image. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/monotonic.h"
#include "base/text.h"
#include "daemon/loop_devices.h"
#include "daemon/state.h"
#include "daemon/utab.h"
#include "image/name.h"

#define RETRY_INTERVAL (250 * MILLISECOND)

/* How long a filesystem in the file gets to be unmounted, and the kernel to report a close. */
#define UNMOUNT_GRACE (5 * SECOND)
#define CLOSE_GRACE (200 * MILLISECOND)
#define CLOSE_POLL_INTERVAL (5 * MILLISECOND)

static void log_unwritten(void *context, uint64_t offset, uint64_t length)
{
    log_message(context, BC_LOG_ERROR,
                "could not write %" PRIu64 " bytes at offset %" PRIu64 " (to %" PRIu64 ")", length,
                offset, offset + length - 1);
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
    const enum mount_end end = mount_end_cause(service->mount);

    service->stopping = true;
    deadline_start(&service->deadline);
    image_announce_close(service->image);
    attachment_announce_close(service->attachment);
    if (end != MOUNT_BROKEN) {
        drain_writers(service, end == MOUNT_FORCED);
    }
    service->cut_a_writer = mount_has_writers(service->mount);
    return mount_stop(service->mount, service->lost_above, &service->deadline);
}

/* The last sync has succeeded. Says where that leaves the data, and returns the exit status. */
static int report_synced(const struct service *service)
{
    const struct logger *const logger = &service->outputs.logger;
    const char *const mountpoint = service->mountpoint.path;
    const char *image = service->image_path;
    const struct leftover leftover = attachment_leftover(service->attachment);
    char name[PATH_MAX];

    if (image_loses_changes(service->image)) {
        log_message(logger, BC_LOG_ERROR,
                    "unmounted %s; data was lost, because %s has been deleted or replaced",
                    mountpoint, image);
        return EXIT_FAILURE;
    }
    if (service->image->replaced && image_was_changed(service->image)) {
        log_message(logger, BC_LOG_ERROR,
                    "unmounted %s; data may be lost, because %s has come back with other contents",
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
    if (leftover.any) {
        log_message(logger, service->cut_a_writer ? BC_LOG_WARN : BC_LOG_INFO,
                    "unmounted %s%s; %s of changes stay in the cache file %s, and %s lacks them",
                    mountpoint,
                    service->cut_a_writer ? " while a writer still had the file open" : "",
                    text_of_size(leftover.bytes).text, attachment_path(service->attachment), image);
    } else if (service->cut_a_writer) {
        log_message(logger, BC_LOG_WARN,
                    "unmounted %s while a writer still had the file open; what it had written to "
                    "the file is on %s, and anything more is lost",
                    mountpoint, image);
    } else {
        log_message(logger, BC_LOG_INFO, "unmounted %s; all data is on %s", mountpoint, image);
    }
    return EXIT_SUCCESS;
}

static int report_undrained(const struct service *service, const struct failure *failure)
{
    log_message(
        &service->outputs.logger, BC_LOG_ERROR, "unmounted %s; %s%s", service->mountpoint.path,
        attachment_leftover(service->attachment).doomed ? "data was lost: " : "", failure->text);
    return EXIT_FAILURE;
}

/* Syncs and unmounts, in that order, so that a mount that has gone has usually left its data. */
static int finish(struct service *service, uint64_t timeout)
{
    struct logger *const logger = &service->outputs.logger;
    const bool lost_mapped = mount_lost_mapped_changes(service->mount);
    const bool has_cache_file = attachment_path(service->attachment) != NULL;
    struct failure failure;
    int error = volume_sync(service->volume, &service->deadline);
    /* Waiting for a server has used the time up already. */
    const uint64_t deadline =
        (image_is_away(service->image) ? service->deadline.since : monotonic_now()) + timeout;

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
        error = volume_sync(service->volume, &service->deadline);
    }
    const int undrained =
        attachment_must_drain(service->attachment, service->control.no_drain)
            ? attachment_drain(service->attachment, service->deadline.since, timeout, &failure)
            : 0;
    attachment_finish(service->attachment, error == 0);
    if (undrained != 0 && has_cache_file) {
        if (error == 0 && !lost_mapped && !service->lost_above) {
            return report_undrained(service, &failure);
        }
        log_message(logger, BC_LOG_ERROR, "%s", failure.text);
    }
    error = error != 0 ? error : undrained;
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
                service->mountpoint.path,
                has_cache_file ? "the cache file or its image" : service->image_path,
                strerror(-error));
    return EXIT_FAILURE;
}

int shutdown_run(struct service *service)
{
    const enum mount_end end = stop_serving(service);
    const int status = finish(service, end == MOUNT_FORCED ? 0 : service->options->timeout);

    return end == MOUNT_BROKEN ? EXIT_FAILURE : status;
}
