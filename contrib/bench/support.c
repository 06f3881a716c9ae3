#include "support.h"

#include <err.h>
#include <inttypes.h>
#include <stdlib.h>

uint64_t clock_nanoseconds(clockid_t clock)
{
    struct timespec now;

    if (clock_gettime(clock, &now) != 0) {
        err(EXIT_FAILURE, "cannot read the clock");
    }
    return (uint64_t)now.tv_sec * 1000000000U + (uint64_t)now.tv_nsec;
}

uint64_t parse_count(const char *text, uint64_t limit)
{
    char *end = NULL;
    const uint64_t count = strtoull(text, &end, 10);

    if (*end != '\0' || count < 1 || count > limit) {
        errx(2, "'%s' is not a number from 1 to %" PRIu64, text, limit);
    }
    return count;
}
