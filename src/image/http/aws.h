/*
 * The settings for S3, from the AWS_* variables and else from the shared files. Nothing here makes
 * a connection or runs a program.
 */
#ifndef IMAGE_HTTP_AWS_H
#define IMAGE_HTTP_AWS_H

#include "image/http/profile.h"

/* Any of the texts may be NULL, except for the region and the profile's name. */
struct aws {
    char *access_key; /* NULL for anonymous requests */
    char *secret_key;
    char *session_token;
    char *region;
    char *endpoint;
    char *ca_bundle;
    char *profile;
    char *keys_file;     /* where to look for newer keys: an absolute path */
    bool keys_in_config; /* which kind of file that is */
};

/* Fills in a zeroed struct. aws_clear must follow, whatever the result. */
int aws_load(struct aws *aws, struct failure *failure);
void aws_clear(struct aws *aws);

/* Reads the keys again, if they came from a file. True if it now has other ones. */
bool aws_refresh(struct aws *aws);

/* True for a name that can stand in a host name and in a signature. */
bool aws_is_region(const char *name);

#endif
