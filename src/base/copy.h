/* Copying into a page. */
#ifndef BASE_COPY_H
#define BASE_COPY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/*
 * memcpy within one aligned page. With streaming, a whole page bypasses the processor's caches
 * where it can, which spares reading the old bytes first. Being out of line also keeps the compiler
 * from putting its own, slower, copy in place of the C library's.
 */
void copy_to_page(uint8_t *to, const uint8_t *from, size_t length, bool streaming);

#endif
