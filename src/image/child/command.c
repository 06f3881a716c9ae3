#include "config.h"

#include "image/child/command.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/util.h"

static bool is_one_of(const char *word, const char *const *words)
{
    while (*words != NULL && strcmp(word, *words) != 0) {
        words++;
    }
    return *words != NULL;
}

/* The value of the first parameter in the word whose name suggests a secret, or NULL. */
static const char *secret_value(const char *word)
{
    /* A lone "key" is an object's name for nbdkit, and ":key" a password for Ceph. */
    static const char *const signs[] = {"pass", "secret", "token", "cookie", "header",
                                        "auth", "-key",   "_key",  ":key"};
    const char *first = NULL;

    for (size_t i = 0; i < LENGTH(signs); i++) {
        const char *const sign = strcasestr(word, signs[i]);
        const char *const equals = sign != NULL ? strchr(sign, '=') : NULL;

        if (equals != NULL && (first == NULL || equals + 1 < first)) {
            first = equals + 1;
        }
    }
    return first;
}

/* A URL's user, password and query. */
static int find_in_url(const char *word, struct secrets *secrets)
{
    const char *const scheme_end = strstr(word, "://");

    if (scheme_end == NULL) {
        return 0;
    }
    const char *const authority = scheme_end + strlen("://");
    const char *const at = memrchr(authority, '@', strcspn(authority, "/"));
    const char *const query = strchr(authority, '?');
    const int error = at != NULL ? secrets_add(secrets, authority, (size_t)(at - authority)) : 0;

    return error == 0 && query != NULL ? secrets_add(secrets, query + 1, strlen(query + 1)) : error;
}

static int find_secrets(const char *word, struct secrets *secrets)
{
    const char *const value = secret_value(word);
    const int error = value != NULL ? secrets_add(secrets, value, strlen(value)) : 0;

    return error != 0 ? error : find_in_url(word, secrets);
}

int command_show(const char *const *command, char shown[PATH_MAX], struct secrets *secrets,
                 struct failure *failure)
{
    /* Messages must still have room for their cause. */
    char words[PATH_MAX / 4] = "";
    size_t used = 0;
    int error = 0;

    for (size_t i = 0; command[i] != NULL && error == 0; i++) {
        error = find_secrets(command[i], secrets);
    }
    if (error != 0) {
        return FAIL(failure, error, "cannot use the server's command: %s",
                    error == -E2BIG ? "it has too many passwords and URLs" : strerror(-error));
    }
    for (; *command != NULL && used + sizeof " ..." < sizeof words; command++) {
        words[used++] = ' ';
        secrets_censor(secrets, *command, NULL, words + used, sizeof words - used);
        used += strlen(words + used);
    }
    snprintf(shown, PATH_MAX, "[%s%s ]", words, used + sizeof " ..." < sizeof words ? "" : "...");
    return 0;
}

const char *command_path_at(const char *const *command, size_t index)
{
    static const char *const outputs[] = {"-P", "--pidfile", "--pid-file", NULL};
    static const char prefix[] = "file=";
    const char *const word = command[index];

    if (index == 0 || word[0] == '-' || is_one_of(command[index - 1], outputs)) {
        return NULL;
    }
    return strncmp(word, prefix, strlen(prefix)) == 0 ? word + strlen(prefix) : word;
}

/* False unless the word names a regular file or a block device. */
static bool find_file(const char *const *command, size_t index, char canonical[PATH_MAX])
{
    const char *const path = command_path_at(command, index);
    struct stat status;

    return path != NULL && stat(path, &status) == 0 &&
           (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)) &&
           realpath(path, canonical) != NULL;
}

uint64_t command_key(const char *const *command)
{
    char canonical[PATH_MAX];
    uint64_t key = 0;

    for (size_t i = 0; command[i] != NULL; i++) {
        const char *const word = i == 0                             ? basename(command[0])
                                 : find_file(command, i, canonical) ? canonical
                                                                    : command[i];

        key = XXH3_64bits_withSeed(word, strlen(word), key);
    }
    return key;
}

bool command_is_scratch(const char *const *command)
{
    static const char *const plugins[] = {"memory", "tmpdisk", "null", NULL};
    char canonical[PATH_MAX];
    bool scratch = false;

    for (size_t i = 1; command[i] != NULL; i++) {
        if (find_file(command, i, canonical)) {
            return false;
        }
        scratch |= is_one_of(command[i], plugins);
    }
    return scratch && strcmp(basename(command[0]), "nbdkit") == 0;
}
