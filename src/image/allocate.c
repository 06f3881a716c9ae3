/* Growing, and which page ids are free: a stack for the order of reuse, and a set for membership.
 */
#include "config.h"

#include <errno.h>
#include <stdlib.h>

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
