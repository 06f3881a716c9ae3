#include "config.h"

#include "image/http/explain.h"

#include <errno.h>
#include <stdio.h>

#define WORD_BYTES 64
#define RENEW "renew them; a mount reads new ones from the credentials file by itself"

static const struct {
    const char *code;
    int error;
    const char *text;
} s3_errors[] = {
    {"NoSuchBucket", -ENOENT, "there is no such bucket; check its name and the endpoint"},
    {"NoSuchKey", -ENOENT, "the bucket has no such key; check it, and do not percent-encode it"},
    {"InvalidAccessKeyId", -EACCES,
     "the server does not know the access key; check AWS_ACCESS_KEY_ID or the profile, and the "
     "endpoint"},
    {"SignatureDoesNotMatch", -EACCES,
     "the secret key is wrong; check AWS_SECRET_ACCESS_KEY or the profile"},
    {"RequestTimeTooSkewed", -EACCES,
     "this machine's clock is too far from the server's; set the time"},
    {"ExpiredToken", -EACCES, "the temporary credentials have expired; " RENEW},
    {"TokenRefreshRequired", -EACCES, "the temporary credentials have expired; " RENEW},
    {"InvalidToken", -EACCES, "the session token is wrong; check AWS_SESSION_TOKEN or the profile"},
    {"InvalidObjectState", -EACCES, "the object is archived; restore it first"},
};

static void explain_tunnel(struct answer *answer, long status)
{
    const bool transient = status == 408 || status == 429 || status >= 500;

    answer_fail(answer, transient ? OUTCOME_TRANSIENT : OUTCOME_REFUSED, -EACCES,
                "the proxy did not connect to the server (HTTP %ld); check https_proxy%s", status,
                status == 407 ? " and the password in it" : " and no_proxy");
}

void explain_transport(struct answer *answer, CURL *easy, CURLcode code, const char *detail)
{
    /* libcurl quotes a proxy's URL that it cannot use, password and all. */
    const char *const text =
        *detail != '\0' && strpbrk(detail, "@?") == NULL ? detail : curl_easy_strerror(code);
    long tunnel = 0;

    curl_easy_getinfo(easy, CURLINFO_HTTP_CONNECTCODE, &tunnel);
    if (tunnel >= 300) {
        explain_tunnel(answer, tunnel);
        return;
    }
    answer->crowded = answer->outcome == OUTCOME_PENDING;
    switch (code) {
    case CURLE_OPERATION_TIMEDOUT:
        answer->silent = true;
        answer_fail(answer, OUTCOME_TRANSIENT, -ETIMEDOUT, "the server does not answer");
        break;
    case CURLE_COULDNT_RESOLVE_PROXY:
    case CURLE_COULDNT_RESOLVE_HOST:
    case CURLE_COULDNT_CONNECT:
        answer->unreachable = true;
        answer_fail(answer, OUTCOME_TRANSIENT, -EHOSTUNREACH,
                    "cannot connect: %s; check the address, and any http_proxy or https_proxy",
                    text);
        break;
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE:
        answer->untrusted = true;
        answer_fail(answer, OUTCOME_TRANSIENT, -EKEYREJECTED,
                    "cannot verify the server's certificate: %s; use the host name that it is for, "
                    "and give a private authority's certificate as ca_file",
                    code == CURLE_SSL_CACERT_BADFILE ? "the trusted ones cannot be loaded" : text);
        break;
    case CURLE_SSL_CONNECT_ERROR:
        /* The same code stands for a reset in the handshake. */
        answer->untrusted = strstr(text, "wrong version number") != NULL;
        answer_fail(answer, OUTCOME_TRANSIENT, -EPROTO, "TLS failed: %s%s", text,
                    answer->untrusted ? "; check that the port is one for https" : "");
        break;
    case CURLE_UNSUPPORTED_PROTOCOL:
    case CURLE_WEIRD_SERVER_REPLY:
    case CURLE_URL_MALFORMAT:
    case CURLE_BAD_CONTENT_ENCODING:
        /* On a connection that was used before, it may be left over from the last answer. */
        answer_fail(answer, answer->reused ? OUTCOME_TRANSIENT : OUTCOME_REFUSED, -EPROTO,
                    "the answer is not valid HTTP (%s); check the scheme and the port",
                    curl_easy_strerror(code));
        break;
    default:
        answer_fail(answer, OUTCOME_TRANSIENT, -EIO, "the transfer broke off: %s", text);
    }
}

/* The text after an XML tag, if that is one short word; and otherwise nothing. */
static void find_word(const char *body, const char *tag, char word[WORD_BYTES])
{
    const char *const found = strstr(body, tag);
    const char *const start = found != NULL ? found + strlen(tag) : "";

    snprintf(word, WORD_BYTES, "%.*s", (int)min_u64(strcspn(start, "<"), WORD_BYTES), start);
    if (!aws_is_region(word)) {
        *word = '\0';
    }
}

static bool explain_region(struct answer *answer, CURL *easy, const char *body, const char *code,
                           const struct aws *aws)
{
    const char *region = answer_header(easy, "x-amz-bucket-region");
    char word[WORD_BYTES];

    find_word(body, "<Region>", word);
    region = region != NULL && aws_is_region(region) ? region : word;
    if (answer->status <= 400 && *region != '\0' && strcmp(region, aws->region) != 0) {
        answer_fail(answer, OUTCOME_REFUSED, -EINVAL,
                    "the bucket is in the region %s, not in %s (HTTP %ld); set AWS_REGION=%s",
                    region, aws->region, answer->status, region);
    } else if (strcmp(code, "PermanentRedirect") == 0 ||
               strcmp(code, "IllegalLocationConstraintException") == 0 ||
               strcmp(code, "AuthorizationHeaderMalformed") == 0) {
        answer_fail(answer, OUTCOME_REFUSED, -EINVAL,
                    "the bucket is not in the region %s (HTTP %ld %s); set AWS_REGION to its own",
                    aws->region, answer->status, code);
    }
    return answer->reason[0] != '\0';
}

static bool explain_s3(struct answer *answer, CURL *easy, const char *body, const char *code,
                       const struct aws *aws)
{
    for (size_t i = 0; i < LENGTH(s3_errors); i++) {
        if (strcmp(code, s3_errors[i].code) == 0) {
            answer_fail(answer, answer->outcome, s3_errors[i].error, "HTTP %ld %s: %s",
                        answer->status, code, s3_errors[i].text);
            return true;
        }
    }
    if (strcmp(code, "RequestTimeout") == 0) {
        answer->outcome = OUTCOME_TRANSIENT; /* though its status is 400 */
    }
    return explain_region(answer, easy, body, code, aws);
}

static const char *why_denied(long status, const struct object *object, bool at_origin)
{
    if (!at_origin) {
        return "access is denied; credentials are not sent on to another server";
    }
    if (object->is_s3) {
        return object->aws.access_key == NULL
                   ? "access is denied to anonymous requests; set AWS_ACCESS_KEY_ID and "
                     "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
                   : "access is denied; check the key's name, and that the credentials allow "
                     "s3:GetObject on it";
    }
    if (object->is_signed) {
        return "the signed URL has expired, or is not valid; mount with a new one";
    }
    if (status == 401) {
        return object->user != NULL
                   ? "the server does not accept the user name and password; check them"
                   : "the server wants a password; put USER:PASSWORD@ before the host";
    }
    return object->has_query ? "access is denied; if the URL has expired, mount with a new one"
                             : "access is denied; check the URL and the object's permissions";
}

static const char *why_failed(struct answer *answer, const struct object *object, bool at_origin)
{
    const long status = answer->status;

    if (status == 401 || status == 403 ||
        ((status == 400 || status == 410) && object->is_signed && at_origin)) {
        answer->error = -EACCES;
        return why_denied(status, object, at_origin);
    }
    if (status == 404 || status == 410) {
        answer->error = -ENOENT;
        return "there is no such object; check the URL";
    }
    if (status == 407) {
        answer->error = -EACCES;
        return "the proxy wants a password; put USER:PASSWORD@ into http_proxy";
    }
    if (answer->outcome == OUTCOME_TRANSIENT) {
        return answer->crowded ? "the server is busy or unavailable" : "the server has failed";
    }
    return "that is no answer to a range request; check the URL";
}

void explain_status(struct answer *answer, CURL *easy, const char *body,
                    const struct object *object, const struct address *address)
{
    const bool at_origin = address_is_at(address, &object->address.origin);
    char code[WORD_BYTES] = "";

    if (object->is_s3 && at_origin) {
        find_word(body, "<Code>", code);
        if (explain_s3(answer, easy, body, code, &object->aws)) {
            return;
        }
    }
    if (answer->outcome != OUTCOME_REDIRECT) {
        const char *const why = why_failed(answer, object, at_origin);

        answer_fail(answer, answer->outcome, answer->error, "HTTP %ld%s%s: %s", answer->status,
                    *code != '\0' ? " " : "", code, why);
    }
}
