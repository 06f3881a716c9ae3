/* Stands in for the rest of this folder in a build without libcurl. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "image/registry.h"

static bool claims(const char *name)
{
    return strncmp(name, "s3://", strlen("s3://")) == 0;
}

static int refuse(const char *name, char shown[PATH_MAX], struct failure *failure)
{
    (void)name;
    *shown = '\0';
    return FAIL(failure, -EOPNOTSUPP, "this blkcache was built without libcurl");
}

static int open_object(const char *name, const struct image_config *config, struct image **opened,
                       struct failure *failure)
{
    char shown[PATH_MAX];

    (void)config;
    (void)opened;
    return refuse(name, shown, failure);
}

const struct image_kind http_image_kind = {.claims = claims, .show = refuse, .open = open_object};
