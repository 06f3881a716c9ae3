/* Stands in for the rest of this folder in a build without libcurl. */
#include "config.h"

#include <errno.h>

#include "image/http/scheme.h"
#include "image/registry.h"

/* Only the scheme is quoted, because nothing here can tell the rest from its secrets. */
static int refuse(const char *name, char shown[PATH_MAX], struct failure *failure)
{
    *shown = '\0';
    return FAIL(failure, -EOPNOTSUPP,
                "this blkcache was built without libcurl, which %.*s:// images need; install it "
                "(Debian: libcurl4-openssl-dev) and build again",
                (int)strcspn(name, ":"), name);
}

static int open_object(const char *name, const struct image_config *config, struct image **opened,
                       struct failure *failure)
{
    char shown[PATH_MAX];

    (void)config;
    (void)opened;
    return refuse(name, shown, failure);
}

const struct image_kind http_image_kind = {
    .claims = scheme_is_claimed, .show = refuse, .open = open_object};
