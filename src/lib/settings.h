/* From the size-tagged struct bc_config to what each layer takes. */
#ifndef LIB_SETTINGS_H
#define LIB_SETTINGS_H

#include "attach/attachment.h"
#include "image/registry.h"
#include "pool/pool.h"

/* The texts are still the caller's. No logger is set but the pool's. */
struct settings {
    struct pool_config pool;
    struct image_config image;
    bool create;
    struct attachment_config attachment; /* without its image */
};

/* config may be NULL. The logger is usable whatever the result. */
int settings_read(const struct bc_config *config, struct settings *settings,
                  struct failure *failure);

#endif
