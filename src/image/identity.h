/*
 * What a file or a block device is known by from one mount to the next. Cache files store these
 * texts, and marks are named after them, so the way in which they are made never changes.
 */
#ifndef IMAGE_IDENTITY_H
#define IMAGE_IDENTITY_H

#include <sys/stat.h>

/*
 * The disk that a server finds in a file is "FORMAT@" or "command-HASH@", and then the file's text.
 */
#define IDENTITY_COMMAND "command"

struct identity {
    char text[320];
};

/* It differs after any change to the image. Empty if the image has nothing of the kind. */
struct stamp {
    char text[64];
};

/* The path serves only where the descriptor tells nothing that lasts. */
struct identity identity_of(int descriptor, const char *path);

struct stamp stamp_of(const struct stat *status);

#endif
