/* blkcachectl inspect. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "attach/wait_report.h"
#include "base/program.h"
#include "base/text.h"
#include "cachefile/cachefile.h"
#include "ctl/commands.h"
#include "ctl/json.h"
#include "image/file.h"

#define LABEL "%-12s"

struct id_text {
    char text[2 * CACHEFILE_ID_BYTES + 1];
};

static struct id_text id_of(const struct cachefile_info *info)
{
    struct id_text id;

    for (size_t i = 0; i < CACHEFILE_ID_BYTES; i++) {
        snprintf(id.text + 2 * i, 3, "%02x", info->id[i]);
    }
    return id;
}

static void print_lost(void *context, uint64_t offset, uint64_t length)
{
    (void)context;
    printf(LABEL "%" PRIu64 " bytes at offset %" PRIu64 "\n", "lost", length, offset);
}

static void print_text(struct cachefile *file, const struct cachefile_info *info, bool verified)
{
    char image[4 * sizeof info->binding.name];

    text_escape(image, sizeof image, info->binding.name);
    if (image[0] != '\0') {
        printf(LABEL "%s, %s\n", "image", image, text_of_size(info->image_bytes).text);
    } else {
        printf(LABEL "none yet\n", "image");
    }
    printf(LABEL "%s, with %s of pages\n", "size", text_of_size(info->bytes).text,
           text_of_size(info->pages * PAGE_BYTES).text);
    printf(LABEL "%s, format %" PRIu32 "\n", "id", id_of(info).text, info->version);
    if (info->damaged) {
        printf(LABEL "damaged; a mount offers to salvage the %s before the damage\n", "changes",
               text_of_size(info->dirty_bytes).text);
        if (!cachefile_list_lost(file, print_lost, NULL)) {
            printf(LABEL "perhaps more, at offsets that the damage hides\n", "lost");
        }
    } else if (info->has_changes) {
        printf(LABEL "%s that the image lacks%s\n", "changes", text_of_size(info->dirty_bytes).text,
               info->changes_unacknowledged ? ", from writes that never returned" : "");
    } else {
        printf(LABEL "none\n", "changes");
    }
    if (info->torn) {
        printf(LABEL "incomplete, as after a power cut, and left out\n", "last commit");
    }
    if (verified) {
        printf(LABEL "%" PRIu64 " pages, %" PRIu64 " bad\n", "verified", info->pages,
               info->bad_pages);
    }
}

static void add_lost(void *list, uint64_t offset, uint64_t length)
{
    struct json_object *const range = json_object_new_object();

    json_add_number(range, "offset", offset);
    json_add_number(range, "length", length);
    json_object_array_add(list, range);
}

static void add_flag(struct json_object *object, const char *key, bool value)
{
    json_object_object_add(object, key, json_object_new_boolean(value));
}

static int print_json(struct cachefile *file, const struct cachefile_info *info, bool verified)
{
    struct json_object *const object = json_object_new_object();
    struct json_object *const lost = json_object_new_array();

    json_add_text(object, "image", info->binding.name);
    json_add_number(object, "image_bytes", info->image_bytes);
    json_add_number(object, "cache_file_bytes", info->bytes);
    json_add_number(object, "cache_file_pages", info->pages);
    json_add_number(object, "cache_file_dirty_bytes", info->dirty_bytes);
    json_add_text(object, "id", id_of(info).text);
    json_add_number(object, "version", info->version);
    add_flag(object, "has_changes", info->has_changes);
    add_flag(object, "damaged", info->damaged);
    add_flag(object, "verified", verified);
    json_add_number(object, "bad_pages", info->bad_pages);
    json_object_object_add(object, "lost", lost);
    add_flag(object, "lost_is_complete", cachefile_list_lost(file, add_lost, lost));
    return json_print(object);
}

static void warn(void *context, enum bc_log_level level, const char *message)
{
    (void)level;
    wait_report_end(context);
    program_say(0, "%s", message);
}

static int inspect(const char *path, bool json, bool verify)
{
    const struct file_image_config config = {.role = "cache file", .read_only = true};
    const struct logger silent = {0};
    struct wait_report report = {.name = path, .logger = &silent};
    const struct cachefile_options options = {
        .name = path,
        .logger = {BC_LOG_WARN, warn, &report},
        .verify = verify,
        .progress = wait_report_relay,
        .context = &report,
    };
    struct image *device = NULL;
    struct cachefile *file = NULL;
    struct cachefile_info info;
    struct failure failure;
    int error = file_image_open(path, &config, &silent, &device, &failure);

    if (error == 0) {
        error = cachefile_open(device, &options, &file, &failure);
        wait_report_end(&report);
    }
    if (error != 0) {
        image_close(device);
        return program_say(EXIT_FAILURE, "%s%s", failure.text,
                           error == -EBUSY ? "; blkcachectl stats shows a mount's cache file" : "");
    }
    int status = EXIT_SUCCESS;
    cachefile_describe(file, &info);
    if (json) {
        status = print_json(file, &info, verify);
    } else {
        print_text(file, &info, verify);
    }
    cachefile_close(file);
    image_close(device);
    return info.damaged || info.bad_pages > 0 ? EXIT_FAILURE : status;
}

int command_inspect(int argc, char **argv)
{
    int json = false;
    int verify = false;
    const struct option options[] = {{"json", no_argument, &json, true},
                                     {"verify", no_argument, &verify, true},
                                     HELP_OPTION,
                                     {0}};
    struct syntax syntax = {.options = options, .operand_name = "CACHE_FILE"};
    const int status = syntax_parse(&syntax, argc, argv);

    return status == GO_ON ? inspect(syntax.operand, json, verify) : status;
}
