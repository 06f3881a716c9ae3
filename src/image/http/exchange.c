#include "config.h"

#include "image/http/exchange.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "base/page.h"
#include "image/http/explain.h"

#define EMPTY_SHA256 "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
/* libcurl's result for a header line past its own limit. Before 8.6 it was a lack of memory. */
#define CODE_TOO_LARGE 100
#define LEAST_BUFFER_BYTES (16 * KIB)
#define MOST_BUFFER_BYTES (128 * KIB)

/* It counts those of interim answers, of a proxy's tunnel and of trailers too. */
/* NOLINTNEXTLINE(readability-non-const-parameter): the type is libcurl's */
static size_t take_header(char *line, size_t size, size_t count, void *context)
{
    struct exchange *const exchange = context;

    (void)line;
    exchange->header_bytes += size * count;
    return exchange->header_bytes <= EXCHANGE_MAX_HEADER_BYTES ? size * count : 0;
}

static void judge(struct exchange *exchange)
{
    if (exchange->answer.outcome == OUTCOME_PENDING) {
        exchange->answered_at = monotonic_now();
        answer_judge(&exchange->answer, exchange->easy, exchange->question.range,
                     exchange->question.known);
    }
}

static void scatter(struct question *question, const char *bytes, size_t length)
{
    while (length > 0) {
        while (question->skip >= question->vector->iov_len) {
            question->skip -= question->vector++->iov_len;
        }
        const size_t piece = (size_t)min_u64(length, question->vector->iov_len - question->skip);

        memcpy((char *)question->vector->iov_base + question->skip, bytes, piece);
        question->skip += piece;
        bytes += piece;
        length -= piece;
    }
}

static bool take_data(struct exchange *exchange, const char *bytes, size_t length)
{
    const uint64_t before = exchange->body_bytes;

    if (length > exchange->answer.length - before) {
        answer_fail(&exchange->answer, OUTCOME_REFUSED, -EPROTO,
                    "the server sent a body that is longer than its range");
        return false;
    }
    scatter(&exchange->question, bytes, length);
    exchange->body_bytes += length;
    if (exchange->body_bytes / PAGE_BYTES != before / PAGE_BYTES) {
        exchange->heard_at = monotonic_now();
    }
    return true;
}

static bool take_other(struct exchange *exchange, const char *bytes, size_t length)
{
    const uint64_t room = sizeof exchange->excerpt - 1;

    if (exchange->body_bytes < room) {
        memcpy(exchange->excerpt + exchange->body_bytes, bytes,
               (size_t)min_u64(length, room - exchange->body_bytes));
    }
    exchange->body_bytes += length;
    return exchange->answer.status >= 300 && exchange->body_bytes <= EXCHANGE_MAX_OTHER_BYTES;
}

static bool carries_data(const struct answer *answer)
{
    return answer->outcome == OUTCOME_DATA && answer->status < 300;
}

static size_t take_body(char *bytes, size_t size, size_t count, void *context)
{
    struct exchange *const exchange = context;

    judge(exchange);
    return (carries_data(&exchange->answer) ? take_data : take_other)(exchange, bytes, size * count)
               ? size * count
               : CURL_WRITEFUNC_ERROR;
}

static bool add_header(struct exchange *exchange, const char *name, const char *value)
{
    char *line = NULL;

    if (asprintf(&line, "%s: %s", name, value) < 0) {
        return false;
    }
    struct curl_slist *const longer = curl_slist_append(exchange->headers, line);
    free(line);
    exchange->headers = longer != NULL ? longer : exchange->headers;
    return longer != NULL;
}

/* If-Match never matches a weak ETag, and need not match one that lacks its quotes. */
static bool add_condition(struct exchange *exchange, const struct version *known)
{
    if (version_is_strong(known)) {
        return known->etag[0] != '"' || add_header(exchange, "If-Match", known->etag);
    }
    return known->modified[0] == '\0' ||
           add_header(exchange, "If-Unmodified-Since", known->modified);
}

static bool log_in(CURL *easy, const char *user, const char *password)
{
    return curl_easy_setopt(easy, CURLOPT_USERNAME, user != NULL ? user : "") == CURLE_OK &&
           curl_easy_setopt(easy, CURLOPT_PASSWORD, password != NULL ? password : "") == CURLE_OK;
}

static bool add_credentials(struct exchange *exchange, const struct object *object)
{
    const struct aws *const aws = &object->aws;
    char scope[128];

    if (aws->access_key == NULL) {
        return (object->user == NULL && object->password == NULL) ||
               log_in(exchange->easy, object->user, object->password);
    }
    snprintf(scope, sizeof scope, "aws:amz:%s:s3", aws->region);
    return curl_easy_setopt(exchange->easy, CURLOPT_AWS_SIGV4, scope) == CURLE_OK &&
           log_in(exchange->easy, aws->access_key, aws->secret_key) &&
           add_header(exchange, "x-amz-content-sha256", EMPTY_SHA256) &&
           (aws->session_token == NULL ||
            add_header(exchange, "x-amz-security-token", aws->session_token));
}

static void set_options(struct exchange *exchange)
{
    const struct question *const question = &exchange->question;
    CURL *const easy = exchange->easy;

    /* A parsed URL keeps the ".." of a key. CURLOPT_PATH_AS_IS would too, but may not be signed. */
    curl_easy_setopt(easy, CURLOPT_CURLU, question->address->url);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, exchange->headers);
    curl_easy_setopt(easy, CURLOPT_HEADERFUNCTION, take_header);
    curl_easy_setopt(easy, CURLOPT_HEADERDATA, exchange);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, take_body);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, exchange);
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, exchange->curl_error);
    if (question->trusted_since != 0) {
        curl_easy_setopt(easy, CURLOPT_MAXLIFETIME_CONN,
                         (long)clamp_u32((exchange->started_at - question->trusted_since) / SECOND,
                                         1, INT32_MAX));
    }
    /* From this, libcurl knows when to try a host's next address. */
    curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT_MS,
                     (long)min_u64(question->silence_limit / MILLISECOND + 1, INT32_MAX));
    curl_easy_setopt(
        easy, CURLOPT_BUFFERSIZE,
        (long)clamp_u32(question->range.length, LEAST_BUFFER_BYTES, MOST_BUFFER_BYTES));
}

int exchange_start(struct exchange *exchange, struct client *client,
                   const struct question *question)
{
    const struct byte_range range = question->range;
    const uint64_t now = monotonic_now();
    char text[48];

    *exchange = (struct exchange){.question = *question, .started_at = now, .heard_at = now};
    snprintf(text, sizeof text, "%" PRIu64 "-%" PRIu64, range.offset,
             range.offset + range.length - 1);
    if ((exchange->easy = client_prepare(client, question->owner)) == NULL ||
        curl_easy_setopt(exchange->easy, CURLOPT_RANGE, text) != CURLE_OK ||
        (question->known != NULL && !add_condition(exchange, question->known)) ||
        (address_is_at(question->address, &question->object->address.origin) &&
         !add_credentials(exchange, question->object))) {
        return -ENOMEM;
    }
    set_options(exchange);
    return client_add(client, exchange->easy);
}

/* A connection that is still being made does not count yet, but has had no request either. */
static bool is_on_old_connection(CURL *easy)
{
    long connections = 0;
    long request_bytes = 0;

    curl_easy_getinfo(easy, CURLINFO_NUM_CONNECTS, &connections);
    curl_easy_getinfo(easy, CURLINFO_REQUEST_SIZE, &request_bytes);
    return connections == 0 && request_bytes > 0;
}

void exchange_conclude(struct exchange *exchange, CURLcode code)
{
    struct answer *const answer = &exchange->answer;

    answer->reused = is_on_old_connection(exchange->easy);
    if (exchange->header_bytes > EXCHANGE_MAX_HEADER_BYTES ||
        ((code == CURLE_OUT_OF_MEMORY || (int)code == CODE_TOO_LARGE) &&
         exchange->header_bytes > 0)) {
        answer_fail(answer, OUTCOME_REFUSED, -EPROTO,
                    "the server's headers are over the limit of %" PRIu64 " KiB",
                    EXCHANGE_MAX_HEADER_BYTES / KIB);
        return;
    }
    if (code == CURLE_OK) {
        judge(exchange);
    }
    if (answer->outcome == OUTCOME_PENDING || (carries_data(answer) && code != CURLE_OK)) {
        explain_transport(answer, exchange->easy, code, exchange->curl_error);
    } else if (carries_data(answer) && exchange->body_bytes < answer->length) {
        answer_fail(answer, OUTCOME_TRANSIENT, -EIO, "the server's answer ended early");
    } else if (answer->outcome != OUTCOME_DATA && answer->reason[0] == '\0') {
        explain_status(answer, exchange->easy, exchange->excerpt, exchange->question.object,
                       exchange->question.address);
    }
}

void exchange_clear(struct exchange *exchange, struct client *client)
{
    if (exchange->easy != NULL) {
        client_remove(client, exchange->easy);
    }
    curl_slist_free_all(exchange->headers);
    exchange->easy = NULL;
    exchange->headers = NULL;
}
