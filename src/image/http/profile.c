/* The dialect is that of Python's configparser, with botocore's nested settings. */
#include "config.h"

#include "image/http/profile.h"

#include <errno.h>
#include <strings.h>

#include "image/http/small_file.h"

#define BLANKS " \t"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

const char *const profile_key_names[PROFILE_KEYS] = {
    [PROFILE_ACCESS_KEY] = "aws_access_key_id",
    [PROFILE_SECRET_KEY] = "aws_secret_access_key",
    [PROFILE_SESSION_TOKEN] = "aws_session_token",
    [PROFILE_REGION] = "region",
    [PROFILE_ENDPOINT] = "endpoint_url",
    [PROFILE_S3_ENDPOINT] = "endpoint_url",
    [PROFILE_SERVICES] = "services",
    [PROFILE_CA_BUNDLE] = "ca_bundle",
    [PROFILE_ROLE] = "role_arn",
    [PROFILE_WEB_IDENTITY] = "web_identity_token_file",
    [PROFILE_SSO_SESSION] = "sso_session",
    [PROFILE_SSO_URL] = "sso_start_url",
    [PROFILE_LOGIN] = "login_session",
    [PROFILE_PROCESS] = "credential_process",
};

/* One pass over a file, for the section [KIND NAME]. */
struct scan {
    struct profile *profile;
    const char *kind;
    const char *name;
    bool may_be_bare; /* [NAME] is that section too */
    bool in_any;
    bool in_wanted;
    const char *parent; /* the last key, if it had no value, so that others may be nested in it */
    size_t parent_indent;
};

/* Without the blanks or the quotes around it. */
static char *trim(char *text)
{
    text += strspn(text, BLANKS);

    size_t length = strlen(text);
    while (length > 0 && strchr(BLANKS, text[length - 1]) != NULL) {
        length--;
    }
    if (length >= 2 && strchr("\"'", *text) != NULL && text[length - 1] == *text) {
        text++;
        length -= 2;
    }
    text[length] = '\0';
    return text;
}

static void cut_comment(char *line)
{
    for (char *place = line; *place != '\0'; place++) {
        if (strchr("#;", *place) != NULL && (place == line || strchr(BLANKS, place[-1]) != NULL)) {
            *place = '\0';
            return;
        }
    }
}

/* Names differ by case, as for AWS's own tools, except for the one that nobody chose. */
static bool is_wanted_name(const struct scan *scan, const char *name)
{
    return (strcmp(scan->name, "default") == 0 ? strcasecmp : strcmp)(name, scan->name) == 0;
}

static int enter_section(struct scan *scan, char *line)
{
    const size_t length = strlen(scan->kind);
    char *const end = strchr(line, ']');

    if (end == NULL) {
        return -EINVAL;
    }
    *end = '\0';

    char *const title = trim(line + 1);
    const bool has_kind =
        strncasecmp(title, scan->kind, length) == 0 && strspn(title + length, BLANKS) > 0;
    scan->in_wanted = has_kind ? is_wanted_name(scan, trim(title + length))
                               : scan->may_be_bare && is_wanted_name(scan, title);
    scan->profile->found |= scan->in_wanted;
    scan->in_any = true;
    scan->parent = NULL;
    return 0;
}

static int set(const struct scan *scan, enum profile_key key, const char *value)
{
    char **const values = scan->profile->values;

    free(values[key]);
    return (values[key] = strdup(value)) != NULL ? 0 : -ENOMEM;
}

/* PROFILE_KEYS for one that is of no use here. */
static enum profile_key key_named(const struct scan *scan, const char *name)
{
    enum profile_key key = 0;

    if (scan->parent != NULL) {
        return strcasecmp(scan->parent, "s3") == 0 && strcasecmp(name, "endpoint_url") == 0
                   ? PROFILE_S3_ENDPOINT
                   : PROFILE_KEYS;
    }
    while (key < PROFILE_KEYS && strcasecmp(name, profile_key_names[key]) != 0) {
        key++;
    }
    return strcmp(scan->kind, "profile") == 0 ? key : PROFILE_KEYS;
}

static int take_setting(struct scan *scan, char *line, size_t indent)
{
    char *const delimiter = line + strcspn(line, "=:");

    if (*delimiter == '\0') {
        return -EINVAL;
    }
    *delimiter = '\0';
    if (indent <= scan->parent_indent) {
        scan->parent = NULL;
    }
    const char *const name = trim(line);
    const char *const value = trim(delimiter + 1);
    const enum profile_key key = key_named(scan, name);

    if (*value == '\0' && scan->parent == NULL) {
        scan->parent = name;
        scan->parent_indent = indent;
    }
    return *value != '\0' && key < PROFILE_KEYS ? set(scan, key, value) : 0;
}

static int take_line(struct scan *scan, char *line)
{
    const size_t indent = strspn(line, BLANKS);

    cut_comment(line);
    if (line[indent] == '\0') {
        return 0;
    }
    if (line[indent] == '[') {
        return enter_section(scan, line + indent);
    }
    if (!scan->in_any) {
        return -EINVAL;
    }
    return scan->in_wanted ? take_setting(scan, line, indent) : 0;
}

static int scan_text(struct scan *scan, const char *text, const char *path, struct failure *failure)
{
    char *const copy = strdup(text);
    unsigned number = 0;
    int error = copy != NULL ? 0 : -ENOMEM;

    for (char *line = copy, *next; error == 0 && *line != '\0'; line = next) {
        char *const end = line + strcspn(line, "\r\n");

        next = end + (*end != '\0') + (strncmp(end, "\r\n", 2) == 0);
        *end = '\0';
        number++;
        /* Files that were joined have a mark at the start of each. */
        error = take_line(scan, line + (strncmp(line, BYTE_ORDER_MARK, 3) == 0 ? 3 : 0));
    }
    free(copy);
    if (error == -EINVAL) {
        return FAIL(failure, error, "%s: line %u is neither a [profile] nor KEY = VALUE below one",
                    path, number);
    }
    return error != 0 ? FAIL(failure, error, "out of memory") : 0;
}

static int scan_file(struct profile *profile, const char *name, const char *path, bool is_config,
                     const char *text, struct failure *failure)
{
    struct scan scan = {profile, "profile", name,
                        .may_be_bare = !is_config || strcmp(name, "default") == 0};
    const int error = scan_text(&scan, text, path, failure);

    if (error != 0 || !is_config || profile->values[PROFILE_SERVICES] == NULL) {
        return error;
    }
    struct profile services = {0};
    scan = (struct scan){&services, "services", .name = profile->values[PROFILE_SERVICES]};

    const int result = scan_text(&scan, text, path, failure);
    if (services.values[PROFILE_S3_ENDPOINT] != NULL) {
        free(profile->values[PROFILE_S3_ENDPOINT]);
        profile->values[PROFILE_S3_ENDPOINT] = services.values[PROFILE_S3_ENDPOINT];
    }
    /* Going on would send the requests to Amazon, and not where they were meant to go. */
    return result != 0 || services.found
               ? result
               : FAIL(failure, -EINVAL, "%s: lacks [services %s], which the profile %s names", path,
                      scan.name, name);
}

int profile_read(struct profile *profile, const char *name, const char *path, bool is_config,
                 struct failure *failure)
{
    char *text = NULL;
    size_t length = 0;
    int error = small_file_read(path, PROFILE_MAX_FILE_BYTES, &text, &length);

    if (error != 0) {
        return error == -ENOENT || error == -ENOTDIR
                   ? 0
                   : FAIL(failure, error,
                          "%s: cannot read it: %s; %s can name another file, or /dev/null", path,
                          strerror(-error),
                          is_config ? "AWS_CONFIG_FILE" : "AWS_SHARED_CREDENTIALS_FILE");
    }
    error = strlen(text) == length
                ? scan_file(profile, name, path, is_config, text, failure)
                : FAIL(failure, -EINVAL, "%s: is in UTF-16, or no text; save it as UTF-8", path);
    free(text);
    return error;
}

void profile_clear(struct profile *profile)
{
    for (size_t i = 0; i < PROFILE_KEYS; i++) {
        free(profile->values[i]);
    }
    *profile = (struct profile){0};
}
