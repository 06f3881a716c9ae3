#include "config.h"

#include "image/http/object.h"

#include <errno.h>
#include <stdio.h>

#include "image/http/naming.h"
#include "image/http/s3.h"
#include "image/http/scheme.h"

/* The URL is not quoted, because there is no telling where the secrets of a broken one are. */
static int parse_url(struct address *address, const char *name, struct failure *failure)
{
    const CURLUcode code =
        strstr(name, "://")[3] != '/' ? address_parse(address, NULL, name, 0) : CURLUE_NO_HOST;

    if (code != CURLUE_OK && strlen(name) > ADDRESS_MAX_BYTES) {
        return FAIL(failure, -EINVAL, "the URL is too long; use at most %d bytes",
                    ADDRESS_MAX_BYTES);
    }
    return code == CURLUE_OK
               ? 0
               : FAIL(failure, code == CURLUE_OUT_OF_MEMORY ? -ENOMEM : -EINVAL,
                      "cannot use the URL: %s; write http[s]://[USER:PASSWORD@]HOST[:PORT]/PATH, "
                      "with any / ? # or @ in a password percent-encoded",
                      curl_url_strerror(code));
}

static int show_url(const struct address *address, char shown[PATH_MAX], struct failure *failure)
{
    const char *const origin = address->origin.text;
    const char *const port = strrchr(origin, ':');
    const bool usual = strcmp(port, address_is_secure(address) ? ":443" : ":80") == 0;
    char *const path = address_part(address, CURLUPART_PATH);

    if (path == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    snprintf(shown, PATH_MAX, "%.*s%s%s", (int)(port - origin), origin, usual ? "" : port, path);
    curl_free(path);
    return 0;
}

int object_show(const char *name, char shown[PATH_MAX], struct failure *failure)
{
    struct address address = {0};

    if (scheme_is(name, S3_SCHEME)) {
        return s3_show(name, shown, failure);
    }
    int error = parse_url(&address, name, failure);
    if (error == 0) {
        error = show_url(&address, shown, failure);
    }
    address_clear(&address);
    return error;
}

/* Moves the user name and the password out of the address, so that no redirect inherits them. */
static int take_login(struct object *object, struct failure *failure)
{
    CURLU *const url = object->address.url;
    const CURLUcode user = curl_url_get(url, CURLUPART_USER, &object->user, CURLU_URLDECODE);
    const CURLUcode password =
        curl_url_get(url, CURLUPART_PASSWORD, &object->password, CURLU_URLDECODE);

    curl_url_set(url, CURLUPART_USER, NULL, 0);
    curl_url_set(url, CURLUPART_PASSWORD, NULL, 0);
    return (user == CURLUE_OK || user == CURLUE_NO_USER) &&
                   (password == CURLUE_OK || password == CURLUE_NO_PASSWORD)
               ? 0
               : FAIL(failure, -EINVAL, "%s: its user name or password has a control character",
                      object->shown);
}

static int identify_url(struct object *object, struct failure *failure)
{
    char *const path = address_part(&object->address, CURLUPART_PATH);
    char *query = NULL;
    const CURLUcode code = curl_url_get(object->address.url, CURLUPART_QUERY, &query, 0);
    const int error = path != NULL && code != CURLUE_OUT_OF_MEMORY
                          ? naming_identity(object->address.origin.text, path,
                                            query != NULL ? query : "", &object->identity)
                          : -ENOMEM;

    object->has_query = query != NULL && *query != '\0';
    object->is_signed = query != NULL && naming_is_signed(query);
    curl_free(path);
    curl_free(query);
    return error == 0 ? 0 : FAIL(failure, error, "out of memory");
}

static int parse_s3(struct object *object, const char *name, struct failure *failure)
{
    struct failure cause;
    int error = aws_load(&object->aws, &cause);

    if (error == 0) {
        error = s3_locate(name, &object->aws, &object->address, &object->identity, &cause);
    }
    return error == 0 ? 0 : FAIL(failure, error, "%s: %s", object->shown, cause.text);
}

int object_parse(struct object *object, const char *name, struct failure *failure)
{
    int error = object_show(name, object->shown, failure);

    object->is_s3 = scheme_is(name, S3_SCHEME);
    if (error != 0) {
        return error;
    }
    if (object->is_s3) {
        return parse_s3(object, name, failure);
    }
    if ((error = parse_url(&object->address, name, failure)) != 0 ||
        (error = take_login(object, failure)) != 0) {
        return error;
    }
    return identify_url(object, failure);
}

void object_clear(struct object *object)
{
    address_clear(&object->address);
    curl_free(object->user);
    curl_free(object->password);
    object->user = object->password = NULL;
    aws_clear(&object->aws);
}
