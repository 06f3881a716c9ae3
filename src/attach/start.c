/*
 * Carrying the verdict out. A crash between any two steps leaves a pair that the next mount either
 * accepts as it is, empties without loss, or refuses with a way out that keeps the changes.
 */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "attach/internal.h"
#include "base/text.h"

static bool recovers(const struct attachment *attachment)
{
    const bool *const recoveries = attachment->verdict.recoveries;

    return recoveries[RECOVER_FORGET] || recoveries[RECOVER_REBIND] || recoveries[RECOVER_SALVAGE];
}

static int forget(struct attachment *attachment, struct failure *failure)
{
    const bool readable = attachment->findings.mark_error == 0;

    mark_forget(&attachment->mark);

    const int error = mark_write(&attachment->place, &attachment->mark, failure);
    if (error == 0) {
        log_message(attachment->config.logger, BC_LOG_WARN,
                    "%s: %s%s; check what is stored on the image, which may be inconsistent",
                    attachment->config.image_name,
                    readable ? "gave up the changes in " : "replaced its mark",
                    attachment->mark.path);
    }
    return error;
}

static void log_lost(void *context, uint64_t offset, uint64_t length)
{
    const struct attachment *const attachment = context;

    log_message(attachment->config.logger, BC_LOG_WARN,
                "%s: lost changes to %" PRIu64 " bytes at offset %" PRIu64, attachment->config.path,
                length, offset);
}

static int salvage(struct attachment *attachment, struct failure *failure)
{
    const struct cachefile_info *const info = &attachment->findings.info;
    int error = 0;

    /* The log is about to end earlier, and must not be taken for an older copy then. */
    if (attachment->mark.head > attachment->mark.drained) {
        attachment->mark.head = attachment->mark.drained;
        error = mark_write(&attachment->place, &attachment->mark, failure);
    }
    if (error != 0) {
        return error;
    }
    const bool listed =
        info->damaged && cachefile_list_lost(attachment->file, log_lost, attachment);

    error = info->damaged ? cachefile_salvage(attachment->file, failure) : 0;
    wait_report_end(&attachment->report);
    if (error == 0) {
        log_message(attachment->config.logger, BC_LOG_WARN,
                    "%s: kept the changes before the damage%s", attachment->config.path,
                    listed ? "" : "; more may be lost, at offsets that the damage hides");
    }
    return error;
}

static int keep_contents(struct attachment *attachment, struct failure *failure)
{
    const struct attachment_config *const config = &attachment->config;
    const struct cachefile_info *const info = &attachment->findings.info;
    const bool *const recoveries = attachment->verdict.recoveries;
    struct failure sparse;

    if (attachment_wanted_bytes(attachment) != info->bytes) {
        log_message(config->logger, BC_LOG_WARN,
                    "%s: stays at %s until a mount finds no changes in it", config->path,
                    text_of_size(info->bytes).text);
    }
    /* A copy may have holes. That is no reason to keep its changes from being drained. */
    if (device_reserve(&attachment->device, info->bytes, &attachment->report, &sparse) != 0) {
        log_message(config->logger, BC_LOG_WARN, "%s", sparse.text);
    }
    if (info->has_changes && attachment->findings.mark_error == -ENODATA &&
        !recoveries[RECOVER_REBIND]) {
        log_message(
            config->logger, BC_LOG_WARN,
            "%s: has no mark, so nothing has kept other mounts off it while %s held changes",
            config->image_name, config->path);
    }
    int error = recoveries[RECOVER_SALVAGE] ? salvage(attachment, failure) : 0;
    if (error == 0 && recoveries[RECOVER_REBIND] &&
        (error = cachefile_rebind(attachment->file, failure)) == 0) {
        log_message(config->logger, BC_LOG_WARN, "%s: its changes for %s now belong to %s",
                    config->path, info->binding.name, config->image_name);
    }
    return error;
}

static int start_empty(struct attachment *attachment, const char *reason, struct failure *failure)
{
    const struct attachment_config *const config = &attachment->config;
    const uint64_t bytes = attachment_wanted_bytes(attachment);
    int error = device_reserve(&attachment->device, bytes, &attachment->report, failure);

    /* A killed mount leaves the mark so even without changes, and an empty file would not fit it.
     */
    if (error == 0 && attachment->mark.changes) {
        attachment->mark.changes = false;
        error = mark_write(&attachment->place, &attachment->mark, failure);
    }
    if (error != 0) {
        return error;
    }
    if (attachment->verdict.forgotten) {
        cachefile_close(attachment->file);
        attachment->file = NULL;
    }
    error = attachment->file != NULL
                ? cachefile_empty(attachment->file, bytes, failure)
                : cachefile_create(attachment->device.image, bytes, &attachment->options,
                                   &attachment->file, failure);
    if (error != 0) {
        return error;
    }
    device_trim(&attachment->device, bytes);
    log_message(config->logger, BC_LOG_INFO, "%s: %s a cache file of %s%s%s", config->path,
                reason != NULL ? "emptied" : "created", text_of_size(bytes).text,
                reason != NULL ? ", because " : "", reason != NULL ? reason : "");
    return 0;
}

static int prepare_file(struct attachment *attachment, struct failure *failure)
{
    const struct cachefile_info *const info = &attachment->findings.info;
    const char *const stale = attachment->verdict.stale;

    if (attachment->file == NULL || stale != NULL) {
        return start_empty(attachment, stale, failure);
    }
    return attachment_wanted_bytes(attachment) != info->bytes && !info->has_changes &&
                   !attachment->verdict.recoveries[RECOVER_SALVAGE]
               ? start_empty(attachment, "its size has changed", failure)
               : keep_contents(attachment, failure);
}

static void name_in_mark(struct attachment *attachment, const struct cachefile_info *info)
{
    attachment->mark.id = verdict_id_of(info);
    snprintf(attachment->mark.path, sizeof attachment->mark.path, "%.*s", MARK_PATH_BYTES - 1,
             attachment->device.path);
}

/* Makes every other cache file of the image stale, and every copy of this one. */
static int claim_image(struct attachment *attachment, const struct cachefile_info *info,
                       bool changes, struct failure *failure)
{
    struct mark *const mark = &attachment->mark;

    attachment->binding.generation =
        mark->generation != 0 ? verdict_next_generation(mark, info, &attachment->findings.identity)
                              : mark_new_generation();

    const int error = cachefile_bind(attachment->file, &attachment->binding, failure);
    if (error != 0) {
        return error;
    }
    name_in_mark(attachment, info);
    mark->generation = attachment->binding.generation;
    return attachment_write_mark(attachment, changes, failure);
}

/* Readers share the image and its generation. Without a stamp, only a mark tells them of writers.
 */
static int share_image(struct attachment *attachment, const struct cachefile_info *info,
                       struct failure *failure)
{
    struct mark *const mark = &attachment->mark;
    struct failure unmarked;

    if (mark->generation == 0 && (info->has_changes || attachment->binding.stamp[0] == '\0')) {
        name_in_mark(attachment, info);
        mark->changes = info->has_changes && !info->changes_unacknowledged;
        mark->generation = mark_new_generation();
        if (mark_write(&attachment->place, mark, &unmarked) != 0) {
            log_message(attachment->config.logger, BC_LOG_WARN, "%s", unmarked.text);
            mark->generation = info->binding.generation;
        }
    }
    attachment->binding.generation = mark->generation;
    return cachefile_bind(attachment->file, &attachment->binding, failure);
}

/* The mount can do without the new part, so a failure only keeps it at the old size. */
static void finish_growth(struct attachment *attachment, struct store *store, uint64_t bytes)
{
    const struct attachment_config *const config = &attachment->config;
    struct failure failure;

    if ((!store->read_only && attachment_drain(attachment, monotonic_now(), 0, &failure) != 0) ||
        store_grow(store, bytes, &failure) != 0) {
        log_message(config->logger, BC_LOG_WARN, "%s: is shown at its old size of %s: %s",
                    config->image_name, text_of_size(store_bytes(store)).text, failure.text);
    }
}

static int start_store(struct attachment *attachment, const struct cachefile_info *info,
                       struct store **store, struct failure *failure)
{
    const struct attachment_config *const config = &attachment->config;
    const struct cachefile_config file_config = {config->tuning,          config->engine,
                                                 config->depth,           attachment_note_drain,
                                                 attachment_settle_image, attachment};
    struct image *const image = config->image;
    const uint64_t bytes = image->bytes;

    if (bytes > info->image_bytes && cachefile_holds_growth_back(attachment->file)) {
        image->bytes = info->image_bytes;
    }
    const int error = cachefile_start(attachment->file, *store, &file_config, store, failure);
    attachment->started = error == 0;
    /* The statistics begin with the mount, so they leave the witnesses out. */
    image->counts.requests[IO_READ] = image->counts.pages[IO_READ] = 0;
    if (error == 0 && image->bytes < bytes) {
        finish_growth(attachment, *store, bytes);
    }
    return error;
}

static int start_file(struct attachment *attachment, struct store **store, struct failure *failure)
{
    struct attachment_config *const config = &attachment->config;
    struct cachefile_binding *const binding = &attachment->binding;
    const struct cachefile_tuning asked = config->tuning;
    const bool writable = !config->image->read_only;
    struct cachefile_info info;

    cachefile_describe(attachment->file, &info);
    snprintf(binding->identity, sizeof binding->identity, "%s", attachment->findings.identity.text);
    snprintf(binding->name, sizeof binding->name, "%s", config->image_name);
    snprintf(binding->stamp, sizeof binding->stamp, "%s", image_stamp(config->image).text);

    /* Writethrough promises that the image lacks nothing, so it begins once that is so. */
    const bool lacks = info.has_changes && (writable || !info.changes_unacknowledged);
    if (lacks && asked.mode == CACHEFILE_WRITETHROUGH) {
        config->tuning.mode = CACHEFILE_WRITEBACK;
    }
    const bool changes = writable ? config->tuning.mode != CACHEFILE_WRITETHROUGH : lacks;

    attachment->keeps_mark = writable;
    int error = writable || recovers(attachment) ? claim_image(attachment, &info, changes, failure)
                                                 : share_image(attachment, &info, failure);
    if (error == 0) {
        error = start_store(attachment, &info, store, failure);
    }
    if (error == 0 && writable && config->tuning.mode != asked.mode &&
        (error = attachment_drain(attachment, monotonic_now(), 0, failure)) == 0) {
        error = attachment_retune(attachment, &asked, failure);
    }
    return error;
}

int attachment_start(struct attachment *attachment, struct store **store, struct failure *failure)
{
    const struct attachment_config *const config = &attachment->config;
    const bool forgets = attachment->verdict.recoveries[RECOVER_FORGET];
    int error = forgets ? forget(attachment, failure) : 0;

    if (config->recover != NULL && !recovers(attachment)) {
        log_message(config->logger, BC_LOG_INFO, "recover=%s is not needed, and has no effect",
                    config->recover);
    }
    if (error != 0) {
        return error;
    }
    if (config->path != NULL) {
        error = prepare_file(attachment, failure);
        return error != 0 ? error : start_file(attachment, store, failure);
    }
    if (attachment->findings.mark_error != 0 || forgets || config->image->read_only) {
        return 0;
    }
    attachment->mark.generation = mark_new_generation();
    return mark_write(&attachment->place, &attachment->mark, failure);
}
