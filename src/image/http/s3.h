/* From s3://BUCKET/KEY to an address. The key is taken as typed. */
#ifndef IMAGE_HTTP_S3_H
#define IMAGE_HTTP_S3_H

#include "image/http/address.h"
#include "image/http/aws.h"
#include "image/identity.h"

/* Checks the name, and shows it. A failure quotes nothing of it. */
int s3_show(const char *name, char shown[PATH_MAX], struct failure *failure);

/* For a name that has passed s3_show. At Amazon, the identity does not depend on the region. */
int s3_locate(const char *name, const struct aws *aws, struct address *address,
              struct identity *identity, struct failure *failure);

#endif
