#include "config.h"

#include "base/text.h"

#include <stdbool.h>
#include <stdio.h>
#include <string.h>

/* Appends the whole piece or nothing. */
static bool append(char *out, size_t capacity, size_t *used, const char *piece, size_t length)
{
    if (*used + length >= capacity) {
        return false;
    }
    memcpy(out + *used, piece, length);
    *used += length;
    return true;
}

void text_escape(char *out, size_t capacity, const char *text)
{
    size_t used = 0;

    for (; *text != '\0'; text++) {
        const unsigned char byte = (unsigned char)*text;
        char piece[8] = {*text};

        if (byte < 0x20 || byte == 0x7f) {
            snprintf(piece, sizeof piece, "\\x%02x", byte);
        }
        if (!append(out, capacity, &used, piece, strlen(piece))) {
            break;
        }
    }
    out[used] = '\0';
}

/* The length of the well-formed character at text, or 0. */
static size_t character_length(const unsigned char *text)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};

    if (text[0] < 0x80) {
        return 1;
    }
    if (text[0] < 0xc0 || text[0] >= 0xf8) {
        return 0;
    }
    const size_t length = text[0] < 0xe0 ? 2 : text[0] < 0xf0 ? 3 : 4;
    uint32_t code = text[0] & (0x7fU >> length);

    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80) {
            return 0;
        }
        code = code << 6 | (text[i] & 0x3fU);
    }
    const bool surrogate = code >= 0xd800 && code <= 0xdfff;
    return code < smallest[length] || code > 0x10ffff || surrogate ? 0 : length;
}

void text_to_utf8(char *out, size_t capacity, const char *text)
{
    size_t used = 0;
    bool fits = true;

    while (fits && *text != '\0') {
        const size_t length = character_length((const unsigned char *)text);

        fits = length > 0 ? append(out, capacity, &used, text, length)
                          : append(out, capacity, &used, "\xef\xbf\xbd", 3);
        text += length > 0 ? length : 1;
    }
    out[used] = '\0';
}

struct size_text text_of_size(uint64_t bytes)
{
    static const char *const units[] = {"B", "K", "M", "G", "T"};
    struct size_text size;
    unsigned unit = 0;

    while (unit < 4 && bytes >> (10 * (unit + 1)) != 0) {
        unit++;
    }
    const uint64_t scale = UINT64_C(1) << (10 * unit);
    snprintf(size.text, sizeof size.text, "%.*f%s", bytes % scale != 0,
             (double)bytes / (double)scale, units[unit]);
    return size;
}
