#include "config.h"

#include "image/http/naming.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <strings.h>
#include <sys/random.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/monotonic.h"

/* A name that could also select an object counts only beside the mark of its scheme. */
static const struct {
    const char *beside;
    const char *names;
} signing[] = {
    /* S3 and Google Cloud Storage */
    {NULL, "X-Amz-Algorithm&X-Amz-Credential&X-Amz-Date&X-Amz-Expires&X-Amz-SignedHeaders&"
           "X-Amz-Signature&X-Amz-Security-Token&X-Amz-Content-Sha256&X-Amz-Region-Set&"
           "AWSAccessKeyId&X-Goog-Algorithm&X-Goog-Credential&X-Goog-Date&X-Goog-Expires&"
           "X-Goog-SignedHeaders&X-Goog-Signature&GoogleAccessId"},
    /* Swift, OAuth, and many others */
    {NULL, "temp_url_sig&temp_url_expires&temp_url_prefix&temp_url_ip_range&access_token&"
           "Signature&sig&Expires"},
    /* CloudFront, Google's CDN and Alibaba */
    {"Signature", "Policy&Key-Pair-Id&KeyName&URLPrefix&OSSAccessKeyId&security-token"},
    /* Azure */
    {"sig",
     "sv&ss&srt&sp&se&st&sip&spr&sr&si&sdd&ses&skoid&sktid&skt&ske&sks&skv&saoid&suoid&scid"},
    /* nginx's secure_link, and CDNs that do likewise */
    {"Expires", "md5&token"},
};

static const char *next_parameter(const char *parameter)
{
    const char *const end = strchrnul(parameter, '&');

    return end + (*end == '&');
}

static bool has_name_of(const char *query, const char *parameter)
{
    const size_t length = strcspn(parameter, "=&");

    for (; *query != '\0'; query = next_parameter(query)) {
        if (strcspn(query, "=&") == length && strncasecmp(query, parameter, length) == 0) {
            return true;
        }
    }
    return false;
}

static bool only_signs(const char *query, const char *parameter)
{
    for (size_t i = 0; i < LENGTH(signing); i++) {
        if (has_name_of(signing[i].names, parameter) &&
            (signing[i].beside == NULL || has_name_of(query, signing[i].beside))) {
            return true;
        }
    }
    return false;
}

bool naming_is_signed(const char *query)
{
    for (const char *place = query; *place != '\0'; place = next_parameter(place)) {
        if (only_signs(query, place)) {
            return true;
        }
    }
    return false;
}

static void print_hash(char *out, size_t capacity, const char *text)
{
    const XXH128_hash_t hash = XXH3_128bits(text, strlen(text));

    snprintf(out, capacity, "http:%016" PRIx64 "%016" PRIx64, hash.high64, hash.low64);
}

int naming_identity(const char *origin, const char *path, const char *query,
                    struct identity *identity)
{
    char *const text = malloc(strlen(origin) + strlen(path) + strlen(query) + sizeof "?&");

    if (text == NULL) {
        return -ENOMEM;
    }
    char *end = text + sprintf(text, "%s%s?", origin, path);
    for (const char *place = query; *place != '\0'; place = next_parameter(place)) {
        if (*place != '&' && !only_signs(query, place)) {
            end += sprintf(end, "%.*s&", (int)strcspn(place, "&"), place);
        }
    }
    print_hash(identity->text, sizeof identity->text, text);
    free(text);
    return 0;
}

struct stamp naming_stamp(const struct version *version)
{
    char text[sizeof *version + 64];
    struct stamp stamp;
    uint64_t chance = 0;

    if (version_has_validator(version)) {
        snprintf(text, sizeof text, "%" PRIu64 "\n%s\n%s", version->bytes, version->etag,
                 version_is_strong(version) ? "" : version->modified);
    } else {
        if (getrandom(&chance, sizeof chance, GRND_NONBLOCK) < 0) {
            chance = monotonic_now(); /* early in a boot */
        }
        snprintf(text, sizeof text, "%" PRIx64 " %" PRIx64, chance, monotonic_read(CLOCK_REALTIME));
    }
    print_hash(stamp.text, sizeof stamp.text, text);
    return stamp;
}
