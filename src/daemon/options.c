#include "config.h"

#include "daemon/options.h"

#include <errno.h>
#include <fnmatch.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "attach/attachment.h"
#include "attach/verdict.h"
#include "base/monotonic.h"
#include "base/parse.h"
#include "base/region.h"
#include "base/text.h"
#include "image/source.h"
#include "pool/pool.h"
#include "sched/scheduler.h"

enum option_type {
    FLAG,
    CHOICE,
    SIZE,
    COUNT,
    OCTAL,
    SECONDS,
    NAME,
    PATH
};

struct option_spec {
    const char *name;
    enum option_type type;
    size_t field;
    const char *placeholder;
    const char *initial; /* as a user would write it; a choice without one starts at its first */
    const char *help;
    uint64_t least;
    uint64_t most;
    const char *const *choices;
    uint64_t live;       /* blkcachectl set can change it */
    uint64_t takes_auto; /* which makes it OPTION_UNSET */
};

static const char *const yes_no[] = {"no", "yes", NULL};
static const char *const zero_gaps_names[] = {"no", "yes", "all", NULL};
const char *const write_mode_names[] = {"writeback", "writethrough", "ordered", NULL};

#define FIELD(name) offsetof(struct options, name)
#define STRING(macro) STRING_OF(macro)
#define STRING_OF(text) #text
#define MACHINE_MEMORY UINT64_MAX /* as a limit: found at run time */
#define DAY (SECOND * 24 * 3600)

/* clang-format off */
static const struct option_spec specs[] = {
    {"cache_size", SIZE, FIELD(cache_size), "SIZE", "256M", "memory for cached pages",
     .least = 64 * KIB, .most = MACHINE_MEMORY, .live = true},
    {"policy", CHOICE, FIELD(policy), "NAME", NULL, "what to evict", .live = true},
    {"k", COUNT, FIELD(k), "N", STRING(REPLACER_DEFAULT_K), "K for lru-k",
     .least = 1, .most = REPLACER_MAX_K, .live = true},
    {"size", SIZE, FIELD(size), "SIZE", NULL, "create IMAGE, or grow it, to this size",
     .least = 1, .most = INT64_MAX},
    {"name", NAME, FIELD(name), "NAME", "disk", "name of the file", .most = NAME_MAX},
    {"ro", FLAG, FIELD(read_only), NULL, NULL, "read-only", .most = 1},
    {"format", CHOICE, FIELD(format), "NAME", NULL, "show the disk inside IMAGE",
     .choices = image_format_names},
    {"ca_file", PATH, FIELD(ca_file), "PATH", NULL,
     "certificates to trust for HTTPS, not the system's", .most = PATH_MAX - 1},
    {"cache_file", PATH, FIELD(cache_file), "PATH", NULL,
     "a second, persistent cache on a local disk", .most = PATH_MAX - 1},
    {"cache_file_size", SIZE, FIELD(cache_file_size), "SIZE", NULL, "its size; needed to create it",
     .least = ATTACHMENT_MIN_BYTES, .most = CACHEFILE_MAX_BYTES},
    {"drain_on_unmount", CHOICE, FIELD(drain_on_unmount), "yes|no", "yes",
     "unmounting gets its changes to IMAGE", .choices = yes_no},
    {"recover", PATH, FIELD(recover), "ACTION:TOKEN", NULL, "the way out that a refusal has named",
     .most = NAME_MAX},
    {"write_mode", CHOICE, FIELD(write_mode), "MODE", NULL, "when writes reach IMAGE",
     .choices = write_mode_names, .live = true},
    {"flush_on_close", CHOICE, FIELD(flush_on_close), "yes|no", "yes",
     "close waits until IMAGE has the data", .choices = yes_no},
    {"zero_gaps", CHOICE, FIELD(zero_gaps), "MODE", "yes",
     "zero what a truncate cuts off", .choices = zero_gaps_names},
    {"dirty_ratio", COUNT, FIELD(dirty_ratio), "PERCENT", "50",
     "share of the cache that may be dirty", .least = 1, .most = 100, .live = true},
    {"dirty_expire", SECONDS, FIELD(dirty_expire), "SECONDS", "5",
     "age at which a dirty page is written; 0 for never", .most = 365 * DAY, .live = true},
    {"readahead", SIZE, FIELD(readahead), "SIZE", "auto",
     "most that a stream or a miss fetches unasked", .most = 1024 * MIB, .live = true,
     .takes_auto = true},
    {"image_io", CHOICE, FIELD(image_io), "MODE", NULL, "how IMAGE is opened",
     .choices = image_io_names},
    {"io_engine", CHOICE, FIELD(io_engine), "NAME", NULL, "how I/O is done",
     .choices = io_engine_names},
    {"io_depth", COUNT, FIELD(io_depth), "N", STRING(SCHEDULER_DEFAULT_DEPTH),
     "most image requests in flight", .least = 1, .most = SCHEDULER_MAX_DEPTH},
    {"spin", COUNT, FIELD(spin_microseconds), "MICROSECONDS", "50",
     "polling for the next request; 0 for none", .most = 1000000, .live = true},
    {"kernel_cache", FLAG, FIELD(kernel_cache), NULL, NULL,
     "let the kernel's page cache keep pages too", .most = 1},
    {"timeout", SECONDS, FIELD(timeout), "SECONDS", "30",
     "wait for a lost server, or a failing last flush", .most = 365 * DAY},
    {"uid", COUNT, FIELD(uid), "N", NULL, "owner of the file", .most = UINT32_MAX - 1},
    {"gid", COUNT, FIELD(gid), "N", NULL, "group of the file", .most = UINT32_MAX - 1},
    {"mode", OCTAL, FIELD(mode), "OCTAL", NULL, "permissions of the file [0600; 0400 with ro]",
     .most = 0777},
    {"warm_file", PATH, FIELD(warm_file), "PATH", NULL,
     "remember which pages were cached, for the next mount", .most = PATH_MAX - 1},
    {"trace", PATH, FIELD(trace), "PATH", NULL, "record every request here, as an fio iolog",
     .most = PATH_MAX - 1},
    {"log_level", CHOICE, FIELD(log_level), "LEVEL", "info", "what to log",
     .choices = log_level_names, .live = true},
    {"log_file", PATH, FIELD(log_file), "PATH", NULL, "log here, not to standard error or syslog",
     .most = PATH_MAX - 1},
    {"pid_file", PATH, FIELD(pid_file), "PATH", NULL, "holds the process id while it runs",
     .most = PATH_MAX - 1},
};

/* Generic options, as shell patterns. libfuse fails on any that it does not know. */
static const char *const passed_on[] = {
    "allow_other", "allow_root", "auto_unmount", "suid", "nosuid", "dev", "nodev", "exec", "noexec",
    "sync", "async", "dirsync", "fsname=?*", "context=?*", "fscontext=?*",
    "defcontext=?*", "rootcontext=?*", NULL,
};
static const char *const without_effect[] = {
    "", "defaults", "auto", "noauto", "user", "user=*", "users", "nouser", "owner", "group",
    "nofail", "_netdev", "comment=*", "[xX]-*", "relatime", "norelatime", "strictatime",
    "nostrictatime", "diratime", "nodiratime", "lazytime", "nolazytime", "iversion", "noiversion",
    "nomand", "silent", "loud", "default_permissions", "nonempty", "big_writes", "direct_io",
    "max_read=*", "subtype=*", "user_id=*", "group_id=*", NULL,
};
/* clang-format on */

static const char *const *choices_of(const struct option_spec *spec)
{
    return spec->choices != NULL ? spec->choices : policy_names();
}

static uint64_t most_of(const struct option_spec *spec)
{
    return spec->most == MACHINE_MEMORY
               ? min_u64(machine_memory_bytes(), POOL_MAX_FRAMES * PAGE_BYTES)
               : spec->most;
}

static int out_of_range(const struct option_spec *spec, const char *value, struct failure *failure)
{
    char range[96];

    if (spec->type == SIZE) {
        snprintf(range, sizeof range, "%s to %s%s", text_of_size(spec->least).text,
                 text_of_size(most_of(spec)).text,
                 spec->most == MACHINE_MEMORY ? ", this machine's memory" : "");
    } else if (spec->type == OCTAL) {
        snprintf(range, sizeof range, "0 to %#" PRIo64, spec->most);
    } else {
        snprintf(range, sizeof range, "%" PRIu64 " to %" PRIu64, spec->least,
                 spec->most / (spec->type == SECONDS ? SECOND : 1));
    }
    return FAIL(failure, -ERANGE, "%s=%s is out of range; use %s", spec->name, value, range);
}

static int read_number(const struct option_spec *spec, const char *value, uint64_t *number,
                       struct failure *failure)
{
    const int error = spec->type == SIZE ? parse_size(value, number)
                      : spec->type == SECONDS
                          ? parse_seconds(value, number)
                          : parse_integer(value, spec->type == OCTAL ? 8 : 10, number);

    if (error == -EINVAL) {
        return FAIL(failure, error, "%s=%s is not %s", spec->name, value,
                    spec->type == SIZE      ? "a size; use a number with K, M, G or T, such as 1.5G"
                    : spec->type == SECONDS ? "a number of seconds"
                    : spec->type == OCTAL   ? "an octal number"
                                            : "a whole number");
    }
    return error != 0 || *number < spec->least || *number > most_of(spec)
               ? out_of_range(spec, value, failure)
               : 0;
}

static int check_text(const struct option_spec *spec, const char *value, struct failure *failure)
{
    if (strlen(value) > spec->most) {
        return FAIL(failure, -EINVAL, "%s is too long; use at most %" PRIu64 " bytes", spec->name,
                    spec->most);
    }
    if (spec->type == NAME &&
        (strchr(value, '/') != NULL || strcmp(value, ".") == 0 || strcmp(value, "..") == 0)) {
        return FAIL(failure, -EINVAL, "%s=%s is not a file name", spec->name, value);
    }
    return 0;
}

static int set_option(struct options *options, const struct option_spec *spec, const char *value,
                      struct failure *failure)
{
    char *const field = (char *)options + spec->field;
    uint64_t number = 1;
    int error = 0;

    if (spec->type == FLAG) {
        error = value == NULL ? 0 : FAIL(failure, -EINVAL, "%s takes no value", spec->name);
    } else if (value == NULL || *value == '\0') {
        error = FAIL(failure, -EINVAL, "%s needs a value: %s=%s", spec->name, spec->name,
                     spec->placeholder);
    } else if (spec->type == NAME || spec->type == PATH) {
        if ((error = check_text(spec, value, failure)) == 0) {
            memcpy(field, &value, sizeof value);
        }
        return error;
    } else if (spec->type == CHOICE) {
        const int index = parse_choice(value, choices_of(spec));

        number = (uint64_t)index;
        error = index >= 0 ? 0
                           : FAIL(failure, -EINVAL, "%s=%s is unknown; use %s", spec->name, value,
                                  parse_choices_text(choices_of(spec)).text);
    } else if (spec->takes_auto && strcmp(value, "auto") == 0) {
        number = OPTION_UNSET;
    } else {
        error = read_number(spec, value, &number, failure);
    }
    if (error == 0) {
        memcpy(field, &number, sizeof number);
    }
    return error;
}

static bool matches_any(const char *item, const char *const *patterns)
{
    while (*patterns != NULL && fnmatch(*patterns, item, 0) != 0) {
        patterns++;
    }
    return *patterns != NULL;
}

static const struct option_spec *find_spec(const char *item)
{
    const size_t length = strcspn(item, "=");

    for (size_t i = 0; i < LENGTH(specs); i++) {
        if (strlen(specs[i].name) == length && strncmp(specs[i].name, item, length) == 0) {
            return &specs[i];
        }
    }
    return NULL;
}

static const char *value_of(const char *item)
{
    const char *const sign = strchr(item, '=');

    return sign != NULL ? sign + 1 : NULL;
}

static int apply_live(struct options *options, const char *item, struct failure *failure)
{
    const struct option_spec *const spec = find_spec(item);
    const char *live[LENGTH(specs) + 1] = {NULL};

    if (spec != NULL && spec->live) {
        return set_option(options, spec, value_of(item), failure);
    }
    for (size_t i = 0, count = 0; i < LENGTH(specs); i++) {
        if (specs[i].live) {
            live[count++] = specs[i].name;
        }
    }
    return FAIL(failure, -EINVAL,
                spec != NULL ? "%.*s cannot change without mounting again; set takes %s"
                             : "unknown option \"%.*s\"; set takes %s",
                (int)strcspn(item, "="), item, parse_choices_text(live).text);
}

/* The reverse of cut_item. */
static int append_item(char **list, const char *item)
{
    const size_t used = *list != NULL ? strlen(*list) : 0;
    char *out = realloc(*list, used + 2 * strlen(item) + 2);

    if (out == NULL) {
        return -ENOMEM;
    }
    *list = out;
    for (out = stpcpy(out + used, used > 0 ? "," : ""); *item != '\0'; item++) {
        if (*item == ',' || *item == '\\') {
            *out++ = '\\';
        }
        *out++ = *item;
    }
    *out = '\0';
    return 0;
}

static int apply(struct options *options, const char *item, struct failure *failure)
{
    const struct option_spec *const spec = find_spec(item);

    if (spec != NULL) {
        return set_option(options, spec, value_of(item), failure);
    }
    if (strcmp(item, "rw") == 0) {
        options->read_only = false;
    } else if (strncmp(item, OPTION_FINGERPRINT, strlen(OPTION_FINGERPRINT)) == 0) {
        options->fingerprint = strtoull(item + strlen(OPTION_FINGERPRINT), NULL, 16);
    } else if (strcmp(item, "remount") == 0) {
        options->remount = true;
    } else if (strcmp(item, "atime") == 0 || strcmp(item, "noatime") == 0) {
        /* Only the outcome is passed on, because libfuse does not know atime from 3.15 on. */
        options->no_atime = item[0] == 'n';
    } else if (matches_any(item, passed_on)) {
        if (append_item(&options->generic, item) != 0) {
            return FAIL(failure, -ENOMEM, "out of memory");
        }
    } else if (!matches_any(item, without_effect)) {
        return FAIL(failure, -EINVAL, "unknown option \"%s\"; see blkcache --help", item);
    }
    return 0;
}

/* Ends the first item of a list, and returns the rest or NULL. */
static char *cut_item(char *list)
{
    /* As for mount(8), a value in double quotes may hold commas. SELinux contexts are like that. */
    const char *const value = list + strcspn(list, "=,");
    const char *const quoted_end =
        value[0] == '=' && value[1] == '"' ? strchr(value + 2, '"') : NULL;
    char *out = list;
    char *in = list;

    for (; *in != '\0' && (*in != ',' || (quoted_end != NULL && in < quoted_end)); in++) {
        in += in[0] == '\\' && (in[1] == ',' || in[1] == '\\');
        *out++ = *in;
    }
    char *const rest = *in != '\0' ? in + 1 : NULL;
    *out = '\0';
    return rest;
}

static int for_each_item(struct options *options, char *list,
                         int (*take)(struct options *options, const char *item,
                                     struct failure *failure),
                         struct failure *failure)
{
    int error = 0;

    while (list != NULL && error == 0) {
        const char *const item = list;

        list = cut_item(list);
        error = take(options, item, failure);
    }
    return error;
}

int options_parse(struct options *options, char *list, struct failure *failure)
{
    return for_each_item(options, list, apply, failure);
}

int options_check(const struct options *options, struct failure *failure)
{
    enum recovery action = RECOVER_FORGET;
    uint32_t token = 0;

    if (options->recover != NULL && recovery_parse(options->recover, &action, &token) != 0) {
        return FAIL(failure, -EINVAL,
                    "recover=%s is not forget, rebind or salvage with a token; copy it from the "
                    "refusal",
                    options->recover);
    }
    if (options->cache_file == NULL &&
        (options->cache_file_size != 0 || options->write_mode == WRITE_ORDERED)) {
        return FAIL(failure, -EINVAL, "%s needs a cache_file",
                    options->cache_file_size != 0 ? "cache_file_size" : "write_mode=ordered");
    }
    return 0;
}

int options_change(struct options *options, char *list, struct failure *failure)
{
    return for_each_item(options, list, apply_live, failure);
}

static bool is_same(const struct option_spec *spec, const struct options *a,
                    const struct options *b)
{
    const char *const fields[] = {(const char *)a + spec->field, (const char *)b + spec->field};
    const char *texts[2];

    if (spec->type != NAME && spec->type != PATH) {
        return memcmp(fields[0], fields[1], sizeof(uint64_t)) == 0;
    }
    memcpy(&texts[0], fields[0], sizeof *texts);
    memcpy(&texts[1], fields[1], sizeof *texts);
    return texts[0] == texts[1] ||
           (texts[0] != NULL && texts[1] != NULL && strcmp(texts[0], texts[1]) == 0);
}

/* Applies a list to a copy that is only there to be compared. */
static int parse_copy(struct options *copy, char *list, struct failure *failure)
{
    copy->generic = NULL;

    const int error = options_parse(copy, list, failure);
    options_destroy(copy);
    return error;
}

int options_remount(struct options *options, char *list, struct failure *failure)
{
    struct options asked = *options;
    int error = parse_copy(&asked, list, failure);

    for (const struct option_spec *spec = specs; spec < specs + LENGTH(specs) && error == 0;
         spec++) {
        if (spec->live) {
            memcpy((char *)options + spec->field, (char *)&asked + spec->field, sizeof(uint64_t));
        } else if (!is_same(spec, options, &asked)) {
            error = FAIL(failure, -EINVAL, "%s cannot change without mounting again", spec->name);
        }
    }
    return error;
}

int options_confirm(const struct options *options, char *list, struct failure *failure)
{
    struct options asked = *options;

    /* A list without these asks to write, and for the raw bytes. */
    asked.read_only = false;
    asked.format = 0;

    int error = parse_copy(&asked, list, failure);
    for (const struct option_spec *spec = specs; spec < specs + LENGTH(specs) && error == 0;
         spec++) {
        if (!is_same(spec, options, &asked)) {
            error = FAIL(failure, -EBUSY, "its option %s differs", spec->name);
        }
    }
    return error == 0 && asked.fingerprint != options->fingerprint
               ? FAIL(failure, -EBUSY, "its image differs in a part of its name that is not shown")
               : error;
}

void options_init(struct options *options)
{
    struct failure failure;

    *options = (struct options){0};
    options->size = options->uid = options->gid = options->mode = OPTION_UNSET;
    for (size_t i = 0; i < LENGTH(specs); i++) {
        if (specs[i].initial != NULL &&
            set_option(options, &specs[i], specs[i].initial, &failure)) {
            /* Only a machine with less memory than the default cache gets here. */
            options->cache_size = machine_memory_bytes() / 2;
        }
    }
}

void options_destroy(struct options *options)
{
    free(options->generic);
}

void options_print_help(void)
{
    for (size_t i = 0; i < LENGTH(specs); i++) {
        const struct option_spec *const spec = &specs[i];
        const char *const initial =
            spec->initial == NULL && spec->type == CHOICE ? choices_of(spec)[0] : spec->initial;
        char usage[64];

        snprintf(usage, sizeof usage, "%s%s%s", spec->name, spec->type != FLAG ? "=" : "",
                 spec->type != FLAG ? spec->placeholder : "");
        printf("  %-23s %s", usage, spec->help);
        if (spec->type == CHOICE && spec->choices != yes_no) {
            printf(": %s", parse_choices_text(choices_of(spec)).text);
        }
        if (initial != NULL) {
            printf(" [%s]", initial);
        }
        putchar('\n');
    }
}
