/* Numbers and names as users write them. Each takes the whole text, whatever the locale. */
#ifndef BASE_PARSE_H
#define BASE_PARSE_H

#include <stddef.h>
#include <stdint.h>

/* These return -EINVAL for text that is no such number, and -ERANGE past 2^63 - 1. */

/* Digits alone, in a base up to 10. */
int parse_integer(const char *text, unsigned base, uint64_t *value);

/* Bytes: "4096", "64k", "1.5G", "2MiB". A fraction of a byte is dropped. */
int parse_size(const char *text, uint64_t *bytes);

/* "5" or "0.25". */
int parse_seconds(const char *text, uint64_t *nanoseconds);

/* The index of text in a list that ends with NULL, or -EINVAL. */
int parse_choice(const char *text, const char *const *names);

struct choices_text {
    char text[160];
};

/* The list as "a, b or c". */
struct choices_text parse_choices_text(const char *const *names);

#endif
