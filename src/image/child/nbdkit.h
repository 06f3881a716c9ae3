/*
 * For a plugin that is a script, such as S3, nbdkit runs itself again. It loses the activated
 * socket on the way, and would listen on every interface instead. Naming the script avoids that.
 */
#ifndef IMAGE_CHILD_NBDKIT_H
#define IMAGE_CHILD_NBDKIT_H

#include <limits.h>
#include <stddef.h>

/*
 * A copy of the command, for free to release, or NULL without memory. plugin is the index of a word
 * or 0. If the nbdkit at the path program has a script of that name, "python" and script replace
 * it.
 */
const char **nbdkit_name_script(const char *const *command, size_t plugin, const char *program,
                                char script[PATH_MAX]);

#endif
