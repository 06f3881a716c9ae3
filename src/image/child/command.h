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

/* The path in this word, if it has the place of a disk's. The file need not exist. Or NULL. */
const char *command_path_at(const char *const *command, size_t index);

/* Stands for the disk, however its paths are spelled. Cache files store it, so it never changes. */
uint64_t command_key(const char *const *command);

/* True if the disk exists only in the server, so that each run of the command has its own. */
bool command_is_scratch(const char *const *command);

#endif
