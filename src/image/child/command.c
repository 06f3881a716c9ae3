#include "config.h"

#include "image/child/command.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/util.h"
#include "image/child/arguments.h"
#include "image/child/process.h"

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

bool command_has_path(const char *const *command, bool (*test)(const char *path, const char *other),
                      const char *other)
{
    char part[PATH_MAX];

    while (*++command != NULL) {
        if (test(*command, other)) {
            return true;
        }
        for (const char *sign = strchr(*command, '='); sign != NULL; sign = strchr(sign + 1, '=')) {
            snprintf(part, sizeof part, "%.*s", (int)strcspn(sign + 1, ","), sign + 1);
            if (test(sign + 1, other) || test(part, other)) {
                return true;
            }
        }
    }
    return false;
}

static uint64_t add_text(uint64_t hash, const char *text)
{
    return XXH3_64bits_withSeed(text, strlen(text), hash);
}

static uint64_t add_path(uint64_t hash, const char *path)
{
    char canonical[PATH_MAX];

    return add_text(hash, realpath(path, canonical) != NULL ? canonical : path);
}

/* Any copy of a known server will do. Another program, such as a script, may choose the disk. */
static uint64_t hash_words(const char *const *command, const struct arguments *found)
{
    char program[PATH_MAX];
    uint64_t hash = found->server == SERVER_OTHER && process_find_program(*command, program) == 0
                        ? add_path(0, program)
                        : add_text(0, basename(*command));

    for (size_t i = 1; command[i] != NULL; i++) {
        hash = add_text(hash, i != found->file ? command[i] : "");
    }
    return hash;
}

uint64_t command_identity(const char *const *command)
{
    const struct arguments found = arguments_read(command);
    const uint64_t hash = hash_words(command, &found);

    return found.remote || found.path != NULL ? hash : add_path(hash, ".");
}

uint64_t command_lock_key(const char *const *command)
{
    const struct arguments found = arguments_read(command);
    const uint64_t hash = hash_words(command, &found);

    if (found.path != NULL) {
        return add_path(hash, found.path);
    }
    return found.remote || !found.relative ? hash : add_path(hash, ".");
}
