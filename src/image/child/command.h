/*
 * What can be told from the words of a server's command, which end with NULL. Relative paths in it
 * are taken from the working directory.
 */
#ifndef IMAGE_CHILD_COMMAND_H
#define IMAGE_CHILD_COMMAND_H

#include <stdbool.h>
#include <stdint.h>

#include "base/log.h"
#include "image/secrets.h"

/* "[ WORD... ]", cut to fit, with "..." for what looks like a secret. Those are added to secrets.
 */
int command_show(const char *const *command, char shown[PATH_MAX], struct secrets *secrets,
                 struct failure *failure);

/* True if the test holds for a word, or for a value in one, as in KEY=VALUE,KEY=VALUE. */
bool command_has_path(const char *const *command, bool (*test)(const char *path, const char *other),
                      const char *other);

/*
 * Stands for the disk that the command serves; with a local file, for the way in which it does.
 * Cache files store it, so its recipe never changes.
 */
uint64_t command_identity(const char *const *command);

/* The same for a lock, which had better keep out too much: it may leave the working directory out.
 */
uint64_t command_lock_key(const char *const *command);

#endif
