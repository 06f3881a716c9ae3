/* Making users' text safe to show. Results are cut to fit and always terminated. */
#ifndef BASE_TEXT_H
#define BASE_TEXT_H

#include <stddef.h>
#include <stdint.h>

/* Writes control characters as \xNN. */
void text_escape(char *out, size_t capacity, const char *text);

/* Replaces each byte that is not part of valid UTF-8 by U+FFFD. */
void text_to_utf8(char *out, size_t capacity, const char *text);

struct size_text {
    char text[24];
};

/* Such as "64K" or "1.5G": rounded to one decimal, in the spelling that parse_size takes. */
struct size_text text_of_size(uint64_t bytes);

#endif
