/* libnbd has the last word on a URI, but offers no way to look inside one before it connects. */
#include "config.h"

#include "image/uri.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/util.h"

#define DEFAULT_PORT 10809
#define MAX_PORT 65535
#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
#define DIGITS "0123456789"

static const char *const schemes[] = {"nbd",       "nbds",       "nbd+unix", "nbds+unix",
                                      "nbd+vsock", "nbds+vsock", "nbd+ssh",  "nbds+ssh"};

/* Pieces of a copy of the URI, still percent-encoded. Those that it lacks are empty. */
struct parts {
    char copy[PATH_MAX];
    const char *scheme;
    const char *transport; /* the scheme's end, from its plus sign on */
    const char *user;      /* with any password */
    const char *host;
    const char *port;
    char path[PATH_MAX];
    char *query;
    char socket[PATH_MAX]; /* decoded */
};

static size_t scheme_length(const char *name)
{
    const size_t length = strspn(name, LETTERS DIGITS "+.-");

    return strncmp(name + length, "://", 3) == 0 ? length : 0;
}

static bool has_known_scheme(const char *name)
{
    const size_t length = scheme_length(name);

    for (size_t i = 0; i < LENGTH(schemes); i++) {
        if (strlen(schemes[i]) == length && strncmp(name, schemes[i], length) == 0) {
            return true;
        }
    }
    return false;
}

bool uri_is_meant(const char *name)
{
    char folder[PATH_MAX];

    /* "http://x" is also the path of a file in the folder "http:". */
    snprintf(folder, sizeof folder, "%.*s", (int)scheme_length(name) + 1, name);
    return has_known_scheme(name) || (scheme_length(name) > 0 && access(folder, F_OK) != 0);
}

/* Ends the text at a delimiter, and returns what followed, or an empty text. */
static char *cut(char *text, char *delimiter)
{
    if (delimiter == NULL) {
        return text + strlen(text);
    }
    *delimiter = '\0';
    return delimiter + 1;
}

static void decode(char out[PATH_MAX], const char *text)
{
    for (; *text != '\0'; text++) {
        if (text[0] == '%' && isxdigit((uint8_t)text[1]) && isxdigit((uint8_t)text[2])) {
            const char digits[] = {text[1], text[2], '\0'};

            *out++ = (char)strtoul(digits, NULL, 16);
            text += 2;
        } else {
            *out++ = *text;
        }
    }
    *out = '\0';
}

static void print_encoded(FILE *out, const char *text)
{
    for (; *text != '\0'; text++) {
        fprintf(out, strchr(LETTERS DIGITS "/._-~", *text) != NULL ? "%c" : "%%%02X",
                (uint8_t)*text);
    }
}

static int split(const char *text, struct parts *parts, struct failure *failure)
{
    if (!has_known_scheme(text)) {
        return FAIL(failure, -EINVAL,
                    "%.*s:// is not a kind of NBD URI or URL; use nbd://, nbds://, nbd+unix://, "
                    "http://, https:// or s3://, or [ nbdkit ... ] for other storage",
                    (int)scheme_length(text), text);
    }
    if (snprintf(parts->copy, sizeof parts->copy, "%s", text) >= PATH_MAX) {
        return FAIL(failure, -EINVAL, "the NBD URI is too long; use at most %d bytes",
                    PATH_MAX - 1);
    }
    char *const authority = cut(parts->copy, strchr(parts->copy, ':')) + 2;
    cut(authority, strchr(authority, '#'));
    parts->query = cut(authority, strchr(authority, '?'));
    snprintf(parts->path, sizeof parts->path, "%s", strchrnul(authority, '/'));
    cut(authority, strchr(authority, '/'));

    char *const at = strrchr(authority, '@');
    char *const host = at != NULL ? cut(authority, at) : authority;
    parts->scheme = parts->copy;
    parts->transport = strchrnul(parts->scheme, '+');
    parts->user = at != NULL ? authority : "";
    parts->host = host;
    parts->port = cut(host, strchr(*host == '[' ? strchrnul(host, ']') : host, ':'));
    /* It is not quoted, because it may be the start of a password that lacks an escape. */
    if (parts->port[strspn(parts->port, DIGITS)] != '\0' ||
        (strcmp(parts->transport, "+vsock") != 0 && strtoull(parts->port, NULL, 10) > MAX_PORT)) {
        return FAIL(failure, -EINVAL, "the NBD URI's port is not a number up to %d", MAX_PORT);
    }
    return 0;
}

static int keep_secret(struct uri *uri, const char *secret)
{
    return secrets_add(&uri->secrets, secret, strlen(secret));
}

/* What to put before a relative path, which may then have no more than limit bytes. */
static int find_prefix(struct uri *uri, const char *path, size_t limit, char prefix[PATH_MAX])
{
    if (getcwd(prefix, PATH_MAX - 1) != NULL && strlen(prefix) + strlen(path) + 1 < limit) {
        memcpy(prefix + strlen(prefix), "/", 2);
        return 0;
    }
    if (uri->directory < 0 && (uri->directory = open(".", O_PATH | O_CLOEXEC)) < 0) {
        return -errno;
    }
    snprintf(prefix, PATH_MAX, "/proc/self/fd/%d/", uri->directory);
    return 0;
}

/* Writes one parameter to both forms of the URI. */
static int add_parameter(struct uri *uri, struct parts *parts, char *parameter, FILE *full,
                         FILE *shown)
{
    const char *const value = cut(parameter, strchr(parameter, '='));
    char name[PATH_MAX];
    char path[2 * PATH_MAX];
    char plain[PATH_MAX];
    char prefix[PATH_MAX] = "";

    decode(name, parameter);
    decode(plain, value);
    const bool is_socket = strcmp(name, "socket") == 0;
    const bool is_path =
        is_socket ? strcmp(parts->transport, "+unix") == 0
                  : strcmp(name, "tls-psk-file") == 0 || strcmp(name, "tls-certificates") == 0;
    const size_t limit = is_socket ? sizeof((struct sockaddr_un *)NULL)->sun_path : PATH_MAX;
    /* A name that starts with a null byte is that of an abstract socket. */
    const bool is_relative = is_path && *plain != '/' && *plain != '\0';
    const int error = is_relative ? find_prefix(uri, plain, limit, prefix) : 0;

    fprintf(full, "%s=", parameter);
    print_encoded(full, prefix);
    fputs(value, full);
    if (error != 0 || !is_socket) {
        snprintf(path, sizeof path, "%s%s", prefix, plain);
        return error != 0 ? error : keep_secret(uri, path);
    }
    if (is_relative && getcwd(path, sizeof path) != NULL) {
        fputs(*parts->socket == '\0' ? "?socket=" : "&socket=", shown);
        print_encoded(shown, path);
        fprintf(shown, "/%s", value);
    } else {
        fprintf(shown, "%csocket=%s", *parts->socket == '\0' ? '?' : '&', value);
    }
    snprintf(parts->socket, sizeof parts->socket, "%s", *plain != '\0' ? plain : value);
    return 0;
}

static int print_forms(struct uri *uri, struct parts *parts, FILE *full, FILE *shown)
{
    const char *const colon = *parts->port != '\0' ? ":" : "";
    char user[PATH_MAX];
    char separator = '?';

    fprintf(full, "%s://%s%s%s%s%s%s", parts->scheme, parts->user, *parts->user != '\0' ? "@" : "",
            parts->host, colon, parts->port, parts->path);
    fprintf(shown, "%s://%s%s%s%s", parts->scheme, parts->host, colon, parts->port, parts->path);
    decode(user, parts->user);

    int error = keep_secret(uri, cut(user, strchr(user, ':')));
    if (error == 0) {
        error = keep_secret(uri, user);
    }
    for (char *rest = parts->query; *rest != '\0' && error == 0;) {
        char *const parameter = rest;

        /* As for libnbd, a semicolon parts parameters only after the last ampersand. */
        rest = cut(rest, strchr(rest, strchr(rest, '&') != NULL ? '&' : ';'));
        if (*parameter != '\0') {
            fputc(separator, full);
            separator = '&';
            error = add_parameter(uri, parts, parameter, full, shown);
        }
    }
    return error;
}

/* Other releases must arrive at the same key, so this never changes. */
static uint64_t hash_text(uint64_t hash, const char *text)
{
    do {
        hash = mix_u64(hash + (uint8_t)*text + 1);
    } while (*text++ != '\0');
    return hash;
}

static uint64_t key_of(const struct parts *parts)
{
    const uint64_t port = strtoull(parts->port, NULL, 10);
    char text[PATH_MAX];
    uint64_t hash = hash_text(0, parts->transport);

    if (strcmp(parts->transport, "+unix") == 0) {
        hash = hash_text(hash, realpath(parts->socket, text) != NULL ? text : parts->socket);
    } else {
        decode(text, parts->host);
        for (char *letter = text; *letter != '\0'; letter++) {
            *letter = (char)tolower((uint8_t)*letter);
        }
        const bool local =
            *text == '\0' || strcmp(text, "127.0.0.1") == 0 || strcmp(text, "[::1]") == 0;
        hash = hash_text(hash, local ? "localhost" : text) + (port != 0 ? port : DEFAULT_PORT);
        hash = hash_text(hash, parts->socket);
    }
    decode(text, parts->path + (*parts->path == '/'));
    return hash_text(hash, text);
}

int uri_parse(const char *text, struct uri *uri, struct failure *failure)
{
    struct parts parts = {0};
    size_t sizes[2];

    *uri = (struct uri){.directory = -1};

    int error = split(text, &parts, failure);
    if (error != 0) {
        return error;
    }
    FILE *const full = open_memstream(&uri->full, &sizes[0]);
    FILE *const shown = open_memstream(&uri->shown, &sizes[1]);
    error = full != NULL && shown != NULL ? print_forms(uri, &parts, full, shown) : -ENOMEM;
    if (full != NULL && fclose(full) != 0) {
        error = -ENOMEM;
    }
    if (shown != NULL && fclose(shown) != 0) {
        error = -ENOMEM;
    }
    uri->key = key_of(&parts);
    return error == 0 ? 0
                      : FAIL(failure, error, "cannot use the NBD URI: %s",
                             error == -E2BIG ? "it has too many parameters" : strerror(-error));
}

void uri_destroy(struct uri *uri)
{
    secrets_destroy(&uri->secrets);
    if (uri->directory >= 0) {
        close(uri->directory);
    }
    free(uri->full);
    free(uri->shown);
}

void uri_censor(const struct uri *uri, const char *message, char *out, size_t capacity)
{
    const char *const query = strchr(uri->full, '?');
    const char *end = strstr(message, uri->full);

    /* A message that quotes the URI, or its query, does so at its end. */
    if (end == NULL && query != NULL && uri->secrets.count > 0) {
        end = strstr(message, query + 1);
    }
    secrets_censor(&uri->secrets, message, end, out, capacity);
}

int uri_show(const char *text, char shown[PATH_MAX], struct failure *failure)
{
    struct uri uri;
    const int error = uri_parse(text, &uri, failure);

    if (error == 0) {
        snprintf(shown, PATH_MAX, "%s", uri.shown);
    }
    uri_destroy(&uri);
    return error;
}
