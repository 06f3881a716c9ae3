/* What an image's name means: where the object is, and how to ask for it. It makes no connection.
 */
#ifndef IMAGE_HTTP_OBJECT_H
#define IMAGE_HTTP_OBJECT_H

#include "image/http/address.h"
#include "image/http/aws.h"
#include "image/identity.h"

struct object {
    char shown[PATH_MAX];
    struct identity identity;
    struct address address; /* without user name and password */
    bool has_query;
    bool is_signed; /* by its query */
    bool is_s3;
    /* The credentials are for the address's own origin alone. */
    char *user; /* decoded, for curl_free; or NULL */
    char *password;
    struct aws aws;
};

/* Fills in a zeroed object. object_clear must follow, whatever the result. */
int object_parse(struct object *object, const char *name, struct failure *failure);
void object_clear(struct object *object);

/* Only the shown form: without user name, password, query and fragment. It reads no settings. */
int object_show(const char *name, char shown[PATH_MAX], struct failure *failure);

#endif
