#include "config.h"

#include "image/secrets.h"

#include <ctype.h>
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

int secrets_add(struct secrets *secrets, const char *secret, size_t length)
{
    if (length == 0) {
        return 0;
    }
    if (secrets->count == MAX_SECRETS) {
        return -E2BIG;
    }
    if ((secrets->all[secrets->count] = strndup(secret, length)) == NULL) {
        return -ENOMEM;
    }
    secrets->count++;
    return 0;
}

void secrets_destroy(struct secrets *secrets)
{
    while (secrets->count > 0) {
        free(secrets->all[--secrets->count]);
    }
}

/* The length of the longest secret that stands at this place as a word of its own, or 0. */
static size_t secret_at(const struct secrets *secrets, const char *message, const char *place)
{
    size_t longest = 0;

    for (size_t i = 0; i < secrets->count; i++) {
        const size_t length = strlen(secrets->all[i]);

        if (length > longest && strncmp(place, secrets->all[i], length) == 0 &&
            !isalnum((uint8_t)place[length])) {
            longest = length;
        }
    }
    return place == message || !isalnum((uint8_t)place[-1]) ? longest : 0;
}

void secrets_censor(const struct secrets *secrets, const char *message, const char *end, char *out,
                    size_t capacity)
{
    size_t used = 0;

    for (const char *place = message; *place != '\0' && used + sizeof "..." < capacity;) {
        const size_t secret =
            end != NULL && place >= end ? strlen(place) : secret_at(secrets, message, place);

        if (secret > 0) {
            memcpy(out + used, "...", sizeof "...");
            used += strlen("...");
            place += secret;
        } else {
            out[used++] = *place++;
        }
    }
    out[used] = '\0';
}
