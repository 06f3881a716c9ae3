#include "config.h"

#include "base/copy.h"

#include <string.h>

#include "base/page.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

void copy_to_page(uint8_t *to, const uint8_t *from, size_t length, bool streaming)
{
#ifdef __SSE2__
    if (streaming && length == PAGE_BYTES) {
#pragma GCC unroll 4
        for (size_t i = 0; i < PAGE_BYTES; i += sizeof(__m128i)) {
            _mm_stream_si128((__m128i *)(to + i), _mm_loadu_si128((const __m128i *)(from + i)));
        }
        _mm_sfence(); /* releasing the latch does not order these stores by itself */
        return;
    }
#else
    (void)streaming;
#endif
    memcpy(to, from, length);
}
