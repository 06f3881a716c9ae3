/* An http or https URL, as libcurl has parsed it. All zeros is no address. */
#ifndef IMAGE_HTTP_ADDRESS_H
#define IMAGE_HTTP_ADDRESS_H

#include <curl/curl.h>
#include <stdbool.h>

#define ADDRESS_MAX_BYTES 16384

/* "https://host:443": in lower case, always with the port, and free of secrets. */
struct origin {
    char text[288];
};

struct address {
    CURLU *url;
    struct origin origin;
};

/*
 * Parses text, which may be relative to base unless that is NULL. Blanks and bytes past ASCII are
 * percent-encoded. flags are for curl_url_set. A failure leaves no address.
 */
CURLUcode address_parse(struct address *address, const struct address *base, const char *text,
                        unsigned flags);

/* Replaces copy, which may be no address. After -ENOMEM it is none. */
int address_copy(struct address *copy, const struct address *address);

/* Leaves no address. */
void address_clear(struct address *address);

/* A part as it stands in the URL, for curl_free; NULL if there is none, or no memory. */
char *address_part(const struct address *address, CURLUPart part);

bool address_is_secure(const struct address *address);
bool address_is_at(const struct address *address, const struct origin *origin);

#endif
