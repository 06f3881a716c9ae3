/* One profile of AWS's shared files, ~/.aws/config and ~/.aws/credentials. */
#ifndef IMAGE_HTTP_PROFILE_H
#define IMAGE_HTTP_PROFILE_H

#include <stdbool.h>

#include "base/log.h"

#define PROFILE_MAX_FILE_BYTES MIB

enum profile_key {
    PROFILE_ACCESS_KEY,
    PROFILE_SECRET_KEY,
    PROFILE_SESSION_TOKEN,
    PROFILE_REGION,
    PROFILE_ENDPOINT,
    PROFILE_S3_ENDPOINT, /* from the section that PROFILE_SERVICES names, or nested in its own */
    PROFILE_SERVICES,
    PROFILE_CA_BUNDLE,
    /* From here on, ways to get credentials that need another program or server. */
    PROFILE_ROLE,
    PROFILE_WEB_IDENTITY,
    PROFILE_SSO_SESSION,
    PROFILE_SSO_URL,
    PROFILE_LOGIN,
    PROFILE_PROCESS,
    PROFILE_KEYS
};

extern const char *const profile_key_names[PROFILE_KEYS];

/* It starts as all zeros. */
struct profile {
    bool found;
    char *values[PROFILE_KEYS]; /* NULL where it has none; never empty */
};

/* Adds what a file says of the profile. A missing file says nothing. A failure quotes no line. */
int profile_read(struct profile *profile, const char *name, const char *path, bool is_config,
                 struct failure *failure);

void profile_clear(struct profile *profile);

#endif
