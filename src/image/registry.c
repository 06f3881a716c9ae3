#include "config.h"

#include "image/registry.h"

const struct image_kind *image_kind_of(const char *name)
{
#define X(name) &name##_image_kind,
    static const struct image_kind *const kinds[] = {IMAGE_KINDS(X)};
#undef X
    size_t index = 0;

    while (index + 1 < LENGTH(kinds) && !kinds[index]->claims(name)) {
        index++;
    }
    return kinds[index];
}
