/* Finding out what is there at mount, and taking it all down again. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "attach/internal.h"
#include "base/text.h"

static int find_mark(struct attachment *attachment, struct failure *failure)
{
    struct findings *const findings = &attachment->findings;
    struct image *const image = attachment->config.image;
    const int error = mark_open(&attachment->place, image, attachment->config.image_name,
                                &findings->mark, &findings->mark_failure);

    findings->image = attachment->config.image_name;
    findings->identity = attachment->place.identity;
    findings->stamp = image->first_stamp;
    findings->mark_error = error;
    attachment->mark = findings->mark;
    /* A mark that may be readable next time is not to be given up. */
    if (error != 0 && error != -ENODATA && error != -EBADMSG && error != -EPROTONOSUPPORT) {
        *failure = findings->mark_failure;
        return error;
    }
    return 0;
}

static enum cache_found find_cache_file(struct attachment *attachment, struct failure *failure)
{
    struct device *const device = &attachment->device;

    if (device_open(device, attachment->config.path, attachment->config.logger, failure) != 0) {
        return FOUND_UNUSABLE;
    }
    if (device->image == NULL) {
        return FOUND_MISSING;
    }
    const int error =
        cachefile_open(device->image, &attachment->options, &attachment->file, failure);

    wait_report_end(&attachment->report);
    if (error == -ENODATA) {
        return device_check_blank(device, &attachment->report, failure) == 0 ? FOUND_BLANK
                                                                             : FOUND_UNUSABLE;
    }
    return error == 0 ? FOUND_CACHE_FILE : FOUND_UNUSABLE;
}

static int examine(struct attachment *attachment, struct store *image, struct failure *failure)
{
    const struct attachment_config *const config = &attachment->config;
    struct findings *const findings = &attachment->findings;

    findings->found = find_cache_file(attachment, &findings->unusable);
    findings->unsafe_in_memory = attachment->device.in_memory && !config->image->read_only &&
                                 config->tuning.mode != CACHEFILE_WRITETHROUGH;
    if (findings->found != FOUND_CACHE_FILE) {
        return 0;
    }
    cachefile_describe(attachment->file, &findings->info);
    return strcmp(findings->info.binding.identity, findings->identity.text) == 0
               ? cachefile_check_image(attachment->file, image, &findings->witnesses_agree, failure)
               : 0;
}

uint64_t attachment_wanted_bytes(const struct attachment *attachment)
{
    const struct image *const device = attachment->device.image;

    if (attachment->config.bytes != 0) {
        return attachment->config.bytes;
    }
    if (attachment->findings.found == FOUND_CACHE_FILE) {
        return attachment->findings.info.bytes;
    }
    return device != NULL ? min_u64(device->bytes, CACHEFILE_MAX_BYTES) : 0;
}

static int provide_device(struct attachment *attachment, struct failure *failure)
{
    const char *const path = attachment->config.path;
    const uint64_t bytes = attachment_wanted_bytes(attachment);

    if (attachment->findings.found == FOUND_MISSING) {
        return bytes != 0
                   ? device_create(&attachment->device, attachment->config.logger, failure)
                   : FAIL(failure, -ENOENT,
                          "%s: cannot open the cache file: %s; cache_file_size=SIZE creates one",
                          path, strerror(ENOENT));
    }
    if (attachment->findings.found == FOUND_BLANK && bytes < ATTACHMENT_MIN_BYTES) {
        return FAIL(failure, -EINVAL,
                    "%s: has %s, and a cache file needs %s; cache_file_size=SIZE grows a file",
                    path, text_of_size(bytes).text, text_of_size(ATTACHMENT_MIN_BYTES).text);
    }
    return 0;
}

int attachment_open(const struct attachment_config *config, struct store *image,
                    struct attachment **opened, struct failure *failure)
{
    struct attachment *const attachment = calloc(1, sizeof *attachment);

    if ((*opened = attachment) == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    pthread_mutex_init(&attachment->lock, NULL);
    attachment->config = *config;
    attachment->report = (struct wait_report){.name = config->path, .logger = config->logger};
    attachment->options = (struct cachefile_options){
        .name = config->path,
        .logger = *config->logger,
        .progress = wait_report_relay,
        .context = &attachment->report,
    };
    attachment->findings.path = config->path;
    attachment->findings.recover = config->recover;

    int error = find_mark(attachment, failure);
    if (error == 0 && config->path != NULL) {
        error = examine(attachment, image, failure);
    }
    if (error == 0) {
        error = verdict_reach(&attachment->findings, &attachment->verdict, failure);
    }
    return error != 0 ? error : provide_device(attachment, failure);
}

void attachment_destroy(struct attachment *attachment, bool undo)
{
    if (attachment == NULL) {
        return;
    }
    const struct findings *const findings = &attachment->findings;

    if (!attachment->started) {
        cachefile_close(attachment->file);
    }
    if (undo && findings->mark_error == -ENODATA && !findings->info.has_changes) {
        mark_remove(&attachment->place);
    }
    mark_close(&attachment->place);
    device_close(&attachment->device, undo);
    pthread_mutex_destroy(&attachment->lock);
    free(attachment);
}
