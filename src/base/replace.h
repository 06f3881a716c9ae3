/* Writing a file whole or not at all. */
#ifndef BASE_REPLACE_H
#define BASE_REPLACE_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

struct place_of_file {
    char file[PATH_MAX]; /* with links resolved, so that they stay links */
    char folder[PATH_MAX];
};

/* The file need not exist. If its folder does, both paths are absolute. */
void replace_find_place(const char *path, struct place_of_file *place);

/* Writes and syncs the bytes, and closes the descriptor, which may be -1. False with errno set. */
bool replace_write_and_close(int descriptor, const uint8_t *bytes, size_t length);

/* Puts a new file with this content in the place, in one step. False with errno set. */
bool replace_file(const struct place_of_file *place, const uint8_t *bytes, size_t length,
                  mode_t mode);

/* Puts a new file's or folder's name on stable storage. False with errno set. */
bool replace_sync_name(const char *path);

#endif
