/* Growing, and which page ids are free: a stack for the order of reuse, and a set for membership.
 */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/hash_table.h"
#include "image/image.h"

static bool reuse_page(struct image *image, page_id *page)
{
    pthread_mutex_lock(&image->free_lock);
    const bool found = image->free_count > 0;
    if (found) {
        *page = image->free_stack[--image->free_count];
        hash_table_remove(image->free_set, *page);
    }
    pthread_mutex_unlock(&image->free_lock);
    return found;
}

static int grow_locked(struct image *image, uint64_t bytes)
{
    const int error = image->ops->grow == NULL ? -ENOSPC
                      : bytes > INT64_MAX      ? -EFBIG
                                               : image->ops->grow(image, bytes);

    if (error == 0) {
        image->bytes = bytes;
    }
    return error;
}

int image_grow(struct image *image, uint64_t bytes)
{
    pthread_mutex_lock(&image->growth_lock);
    const int error = bytes > image->bytes ? grow_locked(image, bytes) : 0;
    pthread_mutex_unlock(&image->growth_lock);
    return error;
}

static const char *advice_for(const struct image *image)
{
    if (image->fixed_size_advice != NULL) {
        return image->fixed_size_advice;
    }
    if (image->read_only) {
        return "a read-only mount cannot enlarge it";
    }
    return image->timeout != 0 ? "enlarge the export on its server first"
                               : "enlarge the device first";
}

int image_prepare_growth(struct image *image, uint64_t least, uint64_t *bytes,
                         struct failure *failure)
{
    if (image->ops->prepare_growth == NULL) {
        return FAIL(failure, -EOPNOTSUPP, "this kind of image keeps its size until the unmount");
    }
    const int error = image->ops->prepare_growth(image, least, bytes, failure);
    if (error != 0) {
        return error;
    }
    if (*bytes < image->bytes) {
        return FAIL(failure, -ERANGE,
                    "the image has been cut from %" PRIu64 " to %" PRIu64 " bytes while mounted",
                    (uint64_t)image->bytes, *bytes);
    }
    return *bytes >= least
               ? 0
               : FAIL(failure, -ENOSPC,
                      "the image has %" PRIu64 " bytes, less than the %" PRIu64 " asked for; %s",
                      *bytes, least, advice_for(image));
}

int image_complete_growth(struct image *image, uint64_t bytes, struct failure *failure)
{
    /* A copy of the last page that is yet to be written again would cover the new bytes. */
    const int error = image->bytes % PAGE_BYTES != 0 ? image_settle(image, monotonic_now()) : 0;

    if (error != 0) {
        return FAIL(failure, error, "cannot finish the writes from a lost connection: %s",
                    strerror(-error));
    }
    image->bytes = bytes;
    return 0;
}

int image_allocate_page(struct image *image, page_id *page)
{
    if (reuse_page(image, page)) {
        return 0;
    }
    pthread_mutex_lock(&image->growth_lock);
    *page = image_page_count(image);
    const int error = grow_locked(image, (*page + 1) * PAGE_BYTES);
    pthread_mutex_unlock(&image->growth_lock);
    return error;
}

static int remember(struct image *image, page_id page)
{
    uint32_t unused = 0;

    if (image->free_set == NULL &&
        (image->free_set = hash_table_create(HASH_TABLE_BUCKET_CAPACITY)) == NULL) {
        return -ENOMEM;
    }
    if (hash_table_find(image->free_set, page, &unused)) {
        return 0;
    }
    if (image->free_count == image->free_capacity) {
        const size_t capacity = 2 * image->free_capacity + 16;
        page_id *const stack = realloc(image->free_stack, capacity * sizeof *stack);

        if (stack == NULL) {
            return -ENOMEM;
        }
        image->free_stack = stack;
        image->free_capacity = capacity;
    }
    const int error = hash_table_insert(image->free_set, page, 0);
    if (error == 0) {
        image->free_stack[image->free_count++] = page;
    }
    return error;
}

int image_free_page(struct image *image, page_id page)
{
    if (page >= image_page_count(image)) {
        return 0;
    }
    pthread_mutex_lock(&image->free_lock);
    const int error = remember(image, page);
    pthread_mutex_unlock(&image->free_lock);
    return error;
}

bool image_page_is_free(struct image *image, page_id page)
{
    uint32_t unused = 0;

    if (image->free_count == 0) {
        return false;
    }
    pthread_mutex_lock(&image->free_lock);
    const bool is_free = hash_table_find(image->free_set, page, &unused);
    pthread_mutex_unlock(&image->free_lock);
    return is_free;
}
