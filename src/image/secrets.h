/* The parts of an image's name that no message may show. */
#ifndef IMAGE_SECRETS_H
#define IMAGE_SECRETS_H

#include <stddef.h>

#define MAX_SECRETS 32

/* All zeros is an empty set. */
struct secrets {
    char *all[MAX_SECRETS];
    size_t count;
};

/* Copies the secret, unless it is empty. -E2BIG if the set is full. */
int secrets_add(struct secrets *secrets, const char *secret, size_t length);
void secrets_destroy(struct secrets *secrets);

/*
 * Copies a message, with "..." in place of each secret that stands as a word of its own, and of all
 * from end on. end points into the message, or is NULL.
 */
void secrets_censor(const struct secrets *secrets, const char *message, const char *end, char *out,
                    size_t capacity);

#endif
