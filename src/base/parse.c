#include "config.h"

#include "base/parse.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/monotonic.h"

static const char decimal_digits[] = "0123456789";

static int read_digits(const char *text, size_t length, unsigned base, uint64_t *value)
{
    *value = 0;
    for (size_t i = 0; i < length; i++) {
        const uint64_t digit = (uint64_t)(text[i] - '0');

        if (digit >= base) {
            return -EINVAL;
        }
        if (*value > (INT64_MAX - digit) / base) {
            return -ERANGE;
        }
        *value = *value * base + digit;
    }
    return 0;
}

int parse_integer(const char *text, unsigned base, uint64_t *value)
{
    const size_t length = strspn(text, decimal_digits);

    return length == 0 || text[length] != '\0' ? -EINVAL : read_digits(text, length, base, value);
}

/* The first length characters, digits with at most one point, times scale and rounded down. */
static int read_scaled(const char *text, size_t length, uint64_t scale, uint64_t *value)
{
    const size_t whole_digits = strspn(text, decimal_digits);
    uint64_t fraction = 0;
    uint64_t whole = 0;

    if (length == 0 || text[length - 1] == '.') {
        return -EINVAL;
    }
    for (size_t i = length - 1; i > whole_digits; i--) {
        if (text[i] == '.') {
            return -EINVAL;
        }
        fraction = (fraction + (uint64_t)(text[i] - '0') * scale) / 10;
    }
    if (read_digits(text, whole_digits, 10, &whole) != 0 ||
        whole > (INT64_MAX - fraction) / scale) {
        return -ERANGE;
    }
    *value = whole * scale + fraction;
    return 0;
}

int parse_size(const char *text, uint64_t *bytes)
{
    static const char units[] = "kKmMgGtT";
    const size_t length = strspn(text, "0123456789.");
    const char *suffix = text + length;
    const char *const unit = *suffix != '\0' ? strchr(units, *suffix) : NULL;
    uint64_t scale = 1;

    if (unit != NULL) {
        scale <<= 10 * ((unit - units) / 2 + 1);
        suffix += strcasecmp(suffix + 1, "ib") == 0 ? 2 : 1;
    }
    if (*suffix != '\0' && strcasecmp(suffix, "b") != 0) {
        return -EINVAL;
    }
    return read_scaled(text, length, scale, bytes);
}

int parse_seconds(const char *text, uint64_t *nanoseconds)
{
    const size_t length = strspn(text, "0123456789.");

    return text[length] != '\0' ? -EINVAL : read_scaled(text, length, SECOND, nanoseconds);
}

int parse_choice(const char *text, const char *const *names)
{
    for (int i = 0; names[i] != NULL; i++) {
        if (strcmp(text, names[i]) == 0) {
            return i;
        }
    }
    return -EINVAL;
}

struct choices_text parse_choices_text(const char *const *names)
{
    struct choices_text list = {""};

    for (size_t i = 0; names[i] != NULL; i++) {
        const char *const separator = i == 0 ? "" : names[i + 1] == NULL ? " or " : ", ";
        const size_t used = strlen(list.text);

        snprintf(list.text + used, sizeof list.text - used, "%s%s", separator, names[i]);
    }
    return list;
}
