#include "config.h"

#include "image/http/address.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/util.h"
#include "image/http/scheme.h"

/* Where the path begins. A host name keeps its letters, which libcurl makes into punycode. */
static const char *path_in(const char *text)
{
    const char *const slashes = text + strcspn(text, "/?#");

    return strncmp(slashes, "//", 2) == 0 ? slashes + 2 + strcspn(slashes + 2, "/?#") : text;
}

/* The text as a browser would send it, without its fragment; or NULL. */
static char *encode(const char *text)
{
    const char *const path = path_in(text);
    char *const encoded = malloc(3 * strlen(text) + 1);
    char *out = encoded;

    if (encoded == NULL) {
        return NULL;
    }
    for (; *text != '\0' && *text != '#'; text++) {
        const uint8_t byte = (uint8_t)*text;

        if (text >= path && (byte <= ' ' || byte > '~')) {
            out += sprintf(out, "%%%02X", byte);
        } else {
            *out++ = *text;
        }
    }
    *out = '\0';
    return encoded;
}

static CURLUcode find_origin(struct address *address)
{
    static const CURLUPart wanted[] = {CURLUPART_SCHEME, CURLUPART_HOST, CURLUPART_PORT};
    char *const text = address->origin.text;
    char *parts[LENGTH(wanted)] = {NULL};
    CURLUcode code = CURLUE_OK;

    for (size_t i = 0; i < LENGTH(wanted) && code == CURLUE_OK; i++) {
        code = curl_url_get(address->url, wanted[i], &parts[i], CURLU_DEFAULT_PORT);
    }
    if (code == CURLUE_OK && snprintf(text, sizeof address->origin.text, "%s://%s:%s", parts[0],
                                      parts[1], parts[2]) >= (int)sizeof address->origin.text) {
        code = CURLUE_BAD_HOSTNAME;
    }
    for (char *letter = text; *letter != '\0'; letter++) {
        *letter = (char)(*letter >= 'A' && *letter <= 'Z' ? *letter - 'A' + 'a' : *letter);
    }
    for (size_t i = 0; i < LENGTH(parts); i++) {
        curl_free(parts[i]);
    }
    return code == CURLUE_OUT_OF_MEMORY || code == CURLUE_BAD_HOSTNAME || scheme_is_web(text)
               ? code
               : CURLUE_UNSUPPORTED_SCHEME;
}

CURLUcode address_parse(struct address *address, const struct address *base, const char *text,
                        unsigned flags)
{
    *address = (struct address){0};
    if (strlen(text) > ADDRESS_MAX_BYTES) {
        return CURLUE_MALFORMED_INPUT;
    }
    char *const encoded = encode(text);
    address->url = base != NULL ? curl_url_dup(base->url) : curl_url();

    CURLUcode code = encoded != NULL && address->url != NULL
                         ? curl_url_set(address->url, CURLUPART_URL, encoded, flags)
                         : CURLUE_OUT_OF_MEMORY;
    free(encoded);
    if (code == CURLUE_OK) {
        code = find_origin(address);
    }
    if (code != CURLUE_OK) {
        address_clear(address);
    }
    return code;
}

int address_copy(struct address *copy, const struct address *address)
{
    address_clear(copy);
    if ((copy->url = curl_url_dup(address->url)) == NULL) {
        return -ENOMEM;
    }
    copy->origin = address->origin;
    return 0;
}

void address_clear(struct address *address)
{
    curl_url_cleanup(address->url);
    *address = (struct address){0};
}

char *address_part(const struct address *address, CURLUPart part)
{
    char *text = NULL;

    return curl_url_get(address->url, part, &text, 0) == CURLUE_OK ? text : NULL;
}

bool address_is_secure(const struct address *address)
{
    return scheme_is(address->origin.text, "https://");
}

bool address_is_at(const struct address *address, const struct origin *origin)
{
    return strcmp(address->origin.text, origin->text) == 0;
}
