#include "config.h"

#include "image/http/s3.h"

#include <errno.h>
#include <stdio.h>

#include "image/http/naming.h"
#include "image/http/scheme.h"

#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789-"
#define BUCKET_CHARACTERS HOST_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZ._"
#define MAX_BUCKET_BYTES 255
#define MAX_LABEL_BYTES 63
#define MAX_KEY_BYTES 1024
#define PATH_BYTES (MAX_BUCKET_BYTES + 3 * MAX_KEY_BYTES + sizeof "//")

int s3_show(const char *name, char shown[PATH_MAX], struct failure *failure)
{
    const char *const bucket = name + strlen(S3_SCHEME);
    const size_t length = strspn(bucket, BUCKET_CHARACTERS);

    if (length == 0 || length > MAX_BUCKET_BYTES || bucket[length] != '/' ||
        bucket[length + 1] == '\0') {
        return FAIL(failure, -EINVAL,
                    "cannot use the URL: write s3://BUCKET/KEY; credentials and an endpoint go in "
                    "the AWS_* variables or in ~/.aws");
    }
    if (strlen(bucket + length + 1) > MAX_KEY_BYTES) {
        return FAIL(failure, -EINVAL, "cannot use the URL: an S3 key has at most %d bytes",
                    MAX_KEY_BYTES);
    }
    snprintf(shown, PATH_MAX, S3_SCHEME "%s", bucket);
    return 0;
}

/*
 * "/BUCKET/KEY" in the one encoding that a signature allows. Some releases of libcurl sign a path
 * as it stands and others encode it first, and on this form they agree.
 */
static void encode_path(char out[PATH_BYTES], const char *name)
{
    for (const char *place = name + strlen(S3_SCHEME) - 1; *place != '\0'; place++) {
        out += sprintf(out, strchr(BUCKET_CHARACTERS "~/", *place) != NULL ? "%c" : "%%%02X",
                       (uint8_t)*place);
    }
}

static int locate_at_endpoint(const char *endpoint, const char *path, struct address *address,
                              struct identity *identity)
{
    size_t length = strlen(endpoint);
    char *url = NULL;

    if (!scheme_is_web(endpoint) || strpbrk(endpoint, "?#@ ") != NULL ||
        strchr("/", strstr(endpoint, "://")[3]) != NULL) {
        return -EINVAL;
    }
    while (endpoint[length - 1] == '/') {
        length--;
    }
    if (asprintf(&url, "%.*s%s", (int)length, endpoint, path) < 0) {
        return -ENOMEM;
    }
    const int error = address_parse(address, NULL, url, CURLU_PATH_AS_IS) == CURLUE_OK
                          ? naming_identity(address->origin.text,
                                            strchr(strstr(url, "://") + 3, '/'), "", identity)
                          : -EINVAL;
    free(url);
    return error;
}

static const char *domain_of(const char *region)
{
    if (strncmp(region, "cn-", strlen("cn-")) == 0) {
        return "amazonaws.com.cn";
    }
    return strncmp(region, "eusc-", strlen("eusc-")) == 0 ? "amazonaws.eu" : "amazonaws.com";
}

static int locate_at_amazon(const char *region, const char *path, struct address *address,
                            struct identity *identity)
{
    const char *const domain = domain_of(region);
    const int label = (int)strspn(path + 1, HOST_CHARACTERS);
    char url[PATH_BYTES + 256];
    char partition[64];

    /* Amazon's certificates cover one label, so a name with a dot goes into the path. */
    if (path[1 + label] == '/' && label <= MAX_LABEL_BYTES && path[1] != '-' &&
        path[label] != '-') {
        snprintf(url, sizeof url, "https://%.*s.s3.%s.%s%s", label, path + 1, region, domain,
                 path + 1 + label);
    } else {
        snprintf(url, sizeof url, "https://s3.%s.%s%s", region, domain, path);
    }
    /* A bucket's name is unique within its partition. */
    snprintf(partition, sizeof partition, "s3://%s%s",
             strncmp(region, "us-gov-", strlen("us-gov-")) == 0 ? "us-gov." : "", domain);
    return address_parse(address, NULL, url, CURLU_PATH_AS_IS) == CURLUE_OK
               ? naming_identity(partition, path, "", identity)
               : -ENOMEM;
}

int s3_locate(const char *name, const struct aws *aws, struct address *address,
              struct identity *identity, struct failure *failure)
{
    char path[PATH_BYTES] = "";

    encode_path(path, name);

    const int error = aws->endpoint != NULL
                          ? locate_at_endpoint(aws->endpoint, path, address, identity)
                          : locate_at_amazon(aws->region, path, address, identity);
    if (error == -EINVAL) {
        return FAIL(failure, error,
                    "cannot use the S3 endpoint; write AWS_ENDPOINT_URL, AWS_ENDPOINT_URL_S3 or "
                    "endpoint_url as http[s]://HOST[:PORT][/PATH]");
    }
    return error == 0 ? 0 : FAIL(failure, error, "out of memory");
}
