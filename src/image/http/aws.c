#include "config.h"

#include "image/http/aws.h"

#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define DEFAULT_REGION "us-east-1"
#define MAX_REGION_BYTES 63
#define EXPORT_HINT                                                                                \
    "set the variables that \"aws configure export-credentials --format env\" prints"

/* The profile that is in use, and where it was looked for. A path is empty if there is no home. */
struct shared_files {
    char config[PATH_MAX];
    char credentials[PATH_MAX];
    struct profile profile;
    bool keys_in_config;
};

/* NULL for an empty one too. A program with raised privileges gets none. */
static const char *variable(const char *name)
{
    const char *const value = secure_getenv(name);

    return value != NULL && *value != '\0' ? value : NULL;
}

static const char *either(const char *first, const char *second)
{
    return first != NULL ? first : second;
}

/* False if there is no memory. */
static bool keep(char **place, const char *text)
{
    return text == NULL || (*place = strdup(text)) != NULL;
}

/* Takes "~/" as the shell does. mount(8) and systemd may set no HOME. */
static void expand(char out[PATH_MAX], const char *path)
{
    const char *home = variable("HOME");
    struct passwd entry;
    struct passwd *found = NULL;
    char texts[4096];

    if (strncmp(path, "~/", 2) != 0) {
        snprintf(out, PATH_MAX, "%s", path);
        return;
    }
    if (home == NULL && getpwuid_r(geteuid(), &entry, texts, sizeof texts, &found) == 0 &&
        found != NULL) {
        home = found->pw_dir;
    }
    snprintf(out, PATH_MAX, "%s%s", either(home, ""), home != NULL ? path + 1 : "");
}

static bool is_regular(const char *path)
{
    struct stat status;

    return stat(path, &status) == 0 && S_ISREG(status.st_mode);
}

/*
 * A name that outlasts the working directory and the inherited descriptors, or NULL. Other links
 * are not resolved, because changing one is a way to renew the file.
 */
static char *lasting_path(const char *path)
{
    char folder[PATH_MAX] = "";
    char *joined = NULL;

    if (strncmp(path, "/dev/fd/", strlen("/dev/fd/")) == 0 || strcmp(path, "/dev/stdin") == 0 ||
        strncmp(path, "/proc/self/", strlen("/proc/self/")) == 0) {
        return realpath(path, NULL);
    }
    if (*path != '/' && getcwd(folder, sizeof folder) == NULL) {
        return NULL;
    }
    return asprintf(&joined, "%s%s%s", folder, *path != '/' ? "/" : "", path) >= 0 ? joined : NULL;
}

static int read_files(struct shared_files *files, const char *name, struct failure *failure)
{
    struct profile *const profile = &files->profile;
    struct profile second = {0};

    expand(files->config, either(variable("AWS_CONFIG_FILE"), "~/.aws/config"));
    expand(files->credentials,
           either(variable("AWS_SHARED_CREDENTIALS_FILE"), "~/.aws/credentials"));

    int error = profile_read(profile, name, files->config, true, failure);
    if (error == 0) {
        error = profile_read(&second, name, files->credentials, false, failure);
    }
    files->keys_in_config =
        second.values[PROFILE_ACCESS_KEY] == NULL && second.values[PROFILE_SECRET_KEY] == NULL;
    for (enum profile_key key = 0; key < PROFILE_KEYS; key++) {
        /* The keys all come from one file. */
        if (key <= PROFILE_SESSION_TOKEN ? !files->keys_in_config : second.values[key] != NULL) {
            free(profile->values[key]);
            profile->values[key] = second.values[key];
            second.values[key] = NULL;
        }
    }
    profile->found |= second.found;
    profile_clear(&second);
    return error;
}

/* Such text goes into a header, which it must not be able to end. */
static bool is_one_word(const char *text)
{
    while (text != NULL && *text > ' ' && *text <= '~') {
        text++;
    }
    return text == NULL || *text == '\0';
}

/* names and values have the access key, the secret key and the session token. */
static int take_keys(struct aws *aws, const char *where, const char *const *names,
                     const char *const *values, struct failure *failure)
{
    for (enum profile_key key = 0; key <= PROFILE_SESSION_TOKEN; key++) {
        if (values[key] == NULL && key != PROFILE_SESSION_TOKEN) {
            return FAIL(failure, -EINVAL,
                        "%s has only a part of the AWS credentials; set %s too, or none of them",
                        where, names[key]);
        }
        if (key != PROFILE_SECRET_KEY && !is_one_word(values[key])) {
            return FAIL(failure, -EINVAL,
                        "%s has a blank or a character that is not ASCII in %s; copy it again",
                        where, names[key]);
        }
    }
    return keep(&aws->access_key, values[PROFILE_ACCESS_KEY]) &&
                   keep(&aws->secret_key, values[PROFILE_SECRET_KEY]) &&
                   keep(&aws->session_token, values[PROFILE_SESSION_TOKEN])
               ? 0
               : FAIL(failure, -ENOMEM, "out of memory");
}

static bool has_any_key(const char *const *values)
{
    return values[PROFILE_ACCESS_KEY] != NULL || values[PROFILE_SECRET_KEY] != NULL ||
           values[PROFILE_SESSION_TOKEN] != NULL;
}

static int take_profile_keys(struct aws *aws, const struct shared_files *files,
                             struct failure *failure)
{
    const char *const *const values = (const char *const *)files->profile.values;
    const char *const path = files->keys_in_config ? files->config : files->credentials;
    char where[PATH_MAX + 128];

    /* Keys beside a role are only the means to assume it. Beside the others, they are the result.
     */
    for (enum profile_key key = PROFILE_ROLE; key < PROFILE_KEYS; key++) {
        if (values[key] != NULL && (key == PROFILE_ROLE || !has_any_key(values))) {
            return FAIL(failure, -EOPNOTSUPP,
                        "the AWS profile %s uses %s, which blkcache does not support; " EXPORT_HINT,
                        aws->profile, profile_key_names[key]);
        }
    }
    if (!has_any_key(values)) {
        return variable("AWS_WEB_IDENTITY_TOKEN_FILE") == NULL
                   ? 0
                   : FAIL(failure, -EOPNOTSUPP,
                          "blkcache does not support AWS_WEB_IDENTITY_TOKEN_FILE; " EXPORT_HINT);
    }
    aws->keys_file = lasting_path(path);
    aws->keys_in_config = files->keys_in_config;
    snprintf(where, sizeof where, "%s: the profile %.100s", path, aws->profile);
    return take_keys(aws, where, profile_key_names, values, failure);
}

static int find_keys(struct aws *aws, const struct shared_files *files, struct failure *failure)
{
    static const char *const names[] = {"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY",
                                        "AWS_SESSION_TOKEN"};
    const char *const values[] = {variable(names[0]), variable(names[1]), variable(names[2])};

    return values[PROFILE_ACCESS_KEY] != NULL || values[PROFILE_SECRET_KEY] != NULL
               ? take_keys(aws, "the environment", names, values, failure)
               : take_profile_keys(aws, files, failure);
}

bool aws_is_region(const char *name)
{
    const size_t length =
        strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_");

    return length > 0 && length <= MAX_REGION_BYTES && name[length] == '\0';
}

static int find_place(struct aws *aws, const struct profile *profile, struct failure *failure)
{
    char *const *const values = profile->values;
    const char *const region =
        either(either(variable("AWS_REGION"), variable("AWS_DEFAULT_REGION")),
               either(values[PROFILE_REGION], DEFAULT_REGION));
    const char *const endpoint =
        either(either(variable("AWS_ENDPOINT_URL_S3"), variable("AWS_ENDPOINT_URL")),
               either(values[PROFILE_S3_ENDPOINT], values[PROFILE_ENDPOINT]));
    const char *const bundle = either(variable("AWS_CA_BUNDLE"), values[PROFILE_CA_BUNDLE]);
    char path[PATH_MAX];

    if (!aws_is_region(region)) {
        return FAIL(failure, -EINVAL,
                    "\"%.80s\" is no AWS region; set AWS_REGION to one such as " DEFAULT_REGION,
                    region);
    }
    expand(path, either(bundle, ""));
    return keep(&aws->region, region) && keep(&aws->endpoint, endpoint) &&
                   keep(&aws->ca_bundle, bundle != NULL ? path : NULL)
               ? 0
               : FAIL(failure, -ENOMEM, "out of memory");
}

int aws_load(struct aws *aws, struct failure *failure)
{
    const char *const named = either(variable("AWS_PROFILE"), variable("AWS_DEFAULT_PROFILE"));
    struct shared_files files = {0};

    if (!keep(&aws->profile, either(named, "default"))) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    int error = read_files(&files, aws->profile, failure);
    if (error == 0 && !files.profile.found && strcmp(aws->profile, "default") != 0) {
        error = FAIL(failure, -ENOENT,
                     "the AWS profile %s is neither in %s nor in %s; add it, or unset AWS_PROFILE",
                     aws->profile, files.credentials, files.config);
    }
    if (error == 0) {
        error = find_keys(aws, &files, failure);
    }
    if (error == 0) {
        error = find_place(aws, &files.profile, failure);
    }
    profile_clear(&files.profile);
    return error;
}

static void clear_keys(struct aws *aws)
{
    free(aws->access_key);
    free(aws->secret_key);
    free(aws->session_token);
}

bool aws_refresh(struct aws *aws)
{
    struct profile profile = {0};
    struct aws newer = {0};
    struct failure ignored; /* the file may be half written, and the old keys then stay */

    const bool renewed =
        aws->keys_file != NULL && is_regular(aws->keys_file) &&
        profile_read(&profile, aws->profile, aws->keys_file, aws->keys_in_config, &ignored) == 0 &&
        take_keys(&newer, "", profile_key_names, (const char *const *)profile.values, &ignored) ==
            0 &&
        (strcmp(newer.access_key, aws->access_key) != 0 ||
         strcmp(newer.secret_key, aws->secret_key) != 0 ||
         strcmp(either(newer.session_token, ""), either(aws->session_token, "")) != 0);

    profile_clear(&profile);
    clear_keys(renewed ? aws : &newer);
    if (renewed) {
        aws->access_key = newer.access_key;
        aws->secret_key = newer.secret_key;
        aws->session_token = newer.session_token;
    }
    return renewed;
}

void aws_clear(struct aws *aws)
{
    clear_keys(aws);
    free(aws->region);
    free(aws->endpoint);
    free(aws->ca_bundle);
    free(aws->profile);
    free(aws->keys_file);
    *aws = (struct aws){0};
}
