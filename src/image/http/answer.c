#include "config.h"

#include "image/http/answer.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <strings.h>

#include "base/monotonic.h"

#define MAX_RETRY_SECONDS 86400
/* Leaves room to round a size up to whole pages. */
#define MAX_OBJECT_BYTES (UINT64_C(1) << 62)

void answer_fail(struct answer *answer, enum outcome outcome, int error, const char *format, ...)
{
    va_list arguments;

    answer->outcome = outcome;
    answer->error = error;
    va_start(arguments, format);
    vsnprintf(answer->reason, sizeof answer->reason, format, arguments);
    va_end(arguments);
    /* Some of it may be a server's text. */
    for (char *place = answer->reason; *place != '\0'; place++) {
        *place = (char)(*place >= ' ' && *place <= '~' ? *place : '?');
    }
}

static const char *header_at(CURL *easy, const char *name, size_t index)
{
    struct curl_header *header = NULL;

    return curl_easy_header(easy, name, index, CURLH_HEADER, -1, &header) == CURLHE_OK
               ? header->value
               : NULL;
}

const char *answer_header(CURL *easy, const char *name)
{
    const char *const value = header_at(easy, name, 0);

    return value != NULL && value[strspn(value, " \t\r\n")] != '\0' ? value : NULL;
}

/* The name of a header that matters and comes with two values, or NULL. */
static const char *find_conflict(CURL *easy)
{
    static const char *const names[] = {"Content-Range",     "Content-Length", "Content-Encoding",
                                        "Transfer-Encoding", "ETag",           "Last-Modified"};

    for (size_t i = 0; i < LENGTH(names); i++) {
        const char *const first = header_at(easy, names[i], 0);
        const char *other = NULL;

        for (size_t index = 1; first != NULL && (other = header_at(easy, names[i], index)) != NULL;
             index++) {
            if (strcmp(first, other) != 0) {
                return names[i];
            }
        }
    }
    return NULL;
}

/* Reads digits and the character after them, and moves on. */
static bool take_number(const char **text, char end, uint64_t *number)
{
    const size_t digits = strspn(*text, "0123456789");

    *number = strtoull(*text, NULL, 10);
    if (digits == 0 || (*text)[digits] != end) {
        return false;
    }
    *text += digits + 1;
    return true;
}

static bool parse_range(const char *text, struct byte_range *range, uint64_t *total)
{
    uint64_t last = 0;

    if (strncasecmp(text, "bytes ", strlen("bytes ")) != 0) {
        return false;
    }
    text += strlen("bytes ");
    if (!take_number(&text, '-', &range->offset) || !take_number(&text, '/', &last) ||
        !take_number(&text, '\0', total)) {
        return false;
    }
    range->length = last - range->offset + 1;
    return range->offset <= last && last < *total && *total <= MAX_OBJECT_BYTES;
}

/* A date counts from the server's own, so that the clocks need not agree. */
static uint64_t retry_after(CURL *easy)
{
    const char *text = answer_header(easy, "Retry-After");
    const char *const date = answer_header(easy, "Date");
    uint64_t seconds = 0;

    if (text != NULL && !take_number(&text, '\0', &seconds)) {
        const time_t then = curl_getdate(text, NULL);
        const time_t sent = date != NULL ? curl_getdate(date, NULL) : -1;
        const time_t now = sent >= 0 ? sent : time(NULL);

        seconds = then > now ? (uint64_t)(then - now) : 0;
    }
    return min_u64(seconds, MAX_RETRY_SECONDS) * SECOND;
}

/* False if it does not fit, or could not be sent back. */
static bool copy_header(CURL *easy, const char *name, char *out, size_t capacity)
{
    const char *const value = answer_header(easy, name);

    return value == NULL || (strpbrk(value, "\r\n") == NULL &&
                             (size_t)snprintf(out, capacity, "%s", value) < capacity);
}

static bool is_encoded(CURL *easy, const char *name, const char *harmless)
{
    const char *const value = answer_header(easy, name);

    return value != NULL && strcasecmp(value, "identity") != 0 && strcasecmp(value, harmless) != 0;
}

/* Each of the following checks returns false once it has failed the answer. */

static bool check_headers(struct answer *answer, CURL *easy)
{
    struct version *const version = &answer->version;
    const char *const conflict = find_conflict(easy);

    if (conflict != NULL) {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO, "the server sent two values for %s",
                    conflict);
    } else if (is_encoded(easy, "Content-Encoding", "identity") ||
               is_encoded(easy, "Transfer-Encoding", "chunked")) {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server sends the object compressed or otherwise encoded; store and serve "
                    "it without a Content-Encoding");
    } else if (!copy_header(easy, "ETag", version->etag, sizeof version->etag) ||
               !copy_header(easy, "Last-Modified", version->modified, sizeof version->modified)) {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server's ETag is over %zu bytes, or its Last-Modified over %zu",
                    sizeof version->etag - 1, sizeof version->modified - 1);
    }
    return answer->outcome == OUTCOME_PENDING;
}

static bool check_same(struct answer *answer, const char *name, const char *known, const char *now)
{
    if (*known != '\0' && *now == '\0') {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server has stopped sending %s, so its data may be of another version",
                    name);
    } else if (*known != '\0' && strcmp(known, now) != 0) {
        answer_fail(answer, OUTCOME_CHANGED, -ESTALE, "its %s was %.80s and is now %.80s", name,
                    known, now);
    }
    return answer->outcome == OUTCOME_PENDING;
}

/* A weak ETag may turn strong, as Apache's does when a file is a second old. */
static bool check_version(struct answer *answer, const struct version *known)
{
    const struct version *const version = &answer->version;

    if (version->bytes != known->bytes) {
        answer_fail(answer, OUTCOME_CHANGED, -ESTALE,
                    "its size was %" PRIu64 " bytes and is now %" PRIu64, known->bytes,
                    version->bytes);
        return false;
    }
    return check_same(answer, "ETag", version_tag(known), version_tag(version)) &&
           (version_is_strong(known) ||
            check_same(answer, "Last-Modified", known->modified, version->modified));
}

/* False if the body's length is not announced. */
static bool content_length(CURL *easy, uint64_t *length)
{
    curl_off_t announced = -1;

    curl_easy_getinfo(easy, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &announced);
    *length = (uint64_t)announced;
    return announced >= 0;
}

static void judge_part(struct answer *answer, CURL *easy, struct byte_range asked,
                       const struct version *known)
{
    const char *const text = answer_header(easy, "Content-Range");
    struct byte_range sent;
    uint64_t length = 0;

    if (text == NULL || !parse_range(text, &sent, &answer->version.bytes)) {
        answer_fail(
            answer, OUTCOME_REFUSED, -EPROTO,
            "the server's answer has no Content-Range with one range and the object's size");
    } else if (known != NULL && !check_version(answer, known)) {
        return;
    } else if (sent.offset != asked.offset || sent.length > asked.length) {
        answer->overran = sent.offset == asked.offset && sent.length == answer->version.bytes;
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server sent the wrong range: %" PRIu64 " bytes at %" PRIu64 " for %" PRIu64
                    " at %" PRIu64,
                    sent.length, sent.offset, asked.length, asked.offset);
    } else if (content_length(easy, &length) && length != sent.length) {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server's Content-Length does not fit its Content-Range");
    } else {
        answer->outcome = OUTCOME_DATA;
        answer->length = sent.length;
    }
}

/* A page that a proxy or a portal sends instead is no sign that the object has changed. */
static void judge_whole(struct answer *answer, CURL *easy, struct byte_range asked,
                        const struct version *known)
{
    uint64_t *const bytes = &answer->version.bytes;

    if (!content_length(easy, bytes)) {
        *bytes = known != NULL ? known->bytes : UINT64_MAX;
    }
    if (known != NULL && version_has_validator(&answer->version) && !check_version(answer, known)) {
        return;
    }
    if (asked.offset != 0 || *bytes > asked.length || (known != NULL && *bytes != known->bytes)) {
        answer_fail(answer, OUTCOME_REFUSED, -EOPNOTSUPP,
                    "the server does not answer range requests; use one that does, or download the "
                    "file and mount that");
    } else if (known == NULL || check_version(answer, known)) {
        answer->outcome = OUTCOME_DATA;
        answer->length = *bytes;
    }
}

/* Only an empty object lacks a first byte. */
static void judge_unsatisfiable(struct answer *answer, CURL *easy, const struct version *known)
{
    const char *const range = answer_header(easy, "Content-Range");

    if (known != NULL) {
        answer_fail(answer, OUTCOME_CHANGED, -ESTALE, "it has become shorter (HTTP 416)");
    } else {
        answer->outcome =
            range == NULL || strcasecmp(range, "bytes */0") == 0 ? OUTCOME_DATA : OUTCOME_REFUSED;
    }
}

static bool is_redirect(long status)
{
    return (status >= 301 && status <= 303) || status == 307 || status == 308;
}

void answer_judge(struct answer *answer, CURL *easy, struct byte_range asked,
                  const struct version *known)
{
    curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &answer->status);

    const long status = answer->status;
    answer->error = -EIO;
    if (status == 200 || status == 206) {
        if (check_headers(answer, easy)) {
            (status == 200 ? judge_whole : judge_part)(answer, easy, asked, known);
        }
    } else if (status == 416) {
        judge_unsatisfiable(answer, easy, known);
    } else if (status == 412 && known != NULL) {
        answer_fail(answer, OUTCOME_CHANGED, -ESTALE, "its %s is another one (HTTP 412)",
                    version_is_strong(known) ? "ETag" : "Last-Modified");
    } else if (is_redirect(status) && answer_header(easy, "Location") != NULL) {
        answer->outcome = OUTCOME_REDIRECT;
    } else if (status == 408 || status == 429 || status >= 500) {
        answer->outcome = OUTCOME_TRANSIENT;
        answer->crowded = status == 429 || status == 503 || status == 509;
        answer->retry_after = retry_after(easy);
    } else {
        answer->outcome = OUTCOME_REFUSED;
    }
}
