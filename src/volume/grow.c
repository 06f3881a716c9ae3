/* Growing a volume that is in use: first the image, then the stores and the pool, and last this. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>

#include "volume/internal.h"

static int adopt(struct volume *volume, uint64_t bytes, struct deadline *deadline,
                 struct failure *failure)
{
    wait_lock(&volume->end_lock);
    const int error = pool_grow(volume->pool, bytes, deadline, failure);
    if (error == 0) {
        volume->guesser.bytes = bytes; /* first, since it takes each request to lie within that */
        volume->bytes = bytes;
    }
    pthread_mutex_unlock(&volume->end_lock);
    return error;
}

static int grow(struct volume *volume, uint64_t least, struct deadline *deadline,
                struct failure *failure)
{
    const uint64_t old_bytes = volume->bytes;
    uint64_t bytes = 0;

    if (least != 0 && least < old_bytes) {
        return FAIL(failure, -EINVAL,
                    "it has %" PRIu64 " bytes, more than the %" PRIu64
                    " asked for, and never shrinks",
                    old_bytes, least);
    }
    /* Early, so that a cache file drains it before any request is held back. Errors come again. */
    if (old_bytes % PAGE_BYTES != 0) {
        pool_write_out(volume->pool, old_bytes / PAGE_BYTES, 1, deadline);
    }
    const int error = store_prepare_growth(pool_store(volume->pool), least, &bytes, failure);
    return error != 0 || bytes == old_bytes ? error : adopt(volume, bytes, deadline, failure);
}

int volume_grow(struct volume *volume, uint64_t least, struct deadline *deadline,
                struct failure *failure)
{
    wait_announce();
    pthread_mutex_lock(&volume->growth_lock);
    const int error = grow(volume, least, deadline, failure);
    pthread_mutex_unlock(&volume->growth_lock);
    return error;
}
