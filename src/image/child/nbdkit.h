/*
 * For a plugin that is a script, such as S3, nbdkit runs itself again. It loses the activated
 * socket on the way, and would listen on every interface instead. Naming the script avoids that.
 */
#ifndef IMAGE_CHILD_NBDKIT_H
#define IMAGE_CHILD_NBDKIT_H

#include <limits.h>

/*
 * A copy of the command, for free to release, or NULL without memory. If it is nbdkit's, at the
 * path program, and names such a plugin, the copy has "python" and script in place of that name.
 */
const char **nbdkit_name_script(const char *const *command, const char *program,
                                char script[PATH_MAX]);

#endif
