/* Opening, creating and examining a cache file, and what may be done to it before it starts. */
#include "config.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "base/text.h"
#include "cachefile/cachefile.h"
#include "cachefile/recover.h"
#include "cachefile/witness.h"

static int fill_at_random(void *bytes, size_t length)
{
    return TEMP_FAILURE_RETRY(getrandom(bytes, length, 0)) >= 0 ? 0 : -errno;
}

bool cachefile_is_at(const char *path)
{
    char start[sizeof SUPERBLOCK_MAGIC] = "";
    struct stat status;
    const int file = stat(path, &status) == 0 && S_ISREG(status.st_mode)
                         ? open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK)
                         : -1;

    if (file < 0) {
        return false;
    }
    const bool is = read(file, start, sizeof start - 1) > 0 && strcmp(start, SUPERBLOCK_MAGIC) == 0;
    close(file);
    return is;
}

static int load(struct cachefile *file, struct failure *failure)
{
    const char *const name = file->options.name;
    struct image *const image = file->device.image;
    struct superblock superblock;
    /* After a kill, the last commit can be readable and yet not stable. */
    int error = image->read_only ? 0 : image_sync(image);

    if (error == 0) {
        error = device_load_superblock(&file->device, &superblock);
    }
    if (error == -ENODATA) {
        return FAIL(failure, error, "%s: is not a cache file", name);
    }
    if (error == -EBADMSG) {
        return FAIL(failure, error, "%s: is damaged: neither superblock can be read", name);
    }
    if (error == -EPROTONOSUPPORT) {
        return FAIL(failure, error, "%s: has a later format; use the blkcache that wrote it", name);
    }
    if (error == 0) {
        file->stored = superblock.positions;
        file->facts = superblock.facts;
        error = recover_log(file, &superblock.layout);
    }
    return error != 0 ? state_fail(file, failure, error, "read the cache file") : 0;
}

/* A new salt makes every record that the device holds unsound. */
static int format(struct cachefile *file, struct layout layout, uint64_t bytes,
                  struct failure *failure)
{
    const uint64_t used = max_u64(file->ring.at.head, file->findings.extent);
    struct ring ring = {0};

    if (bytes > file->device.image->bytes ||
        layout_set_size(&layout, bytes, file->options.segment_blocks) != 0) {
        return FAIL(failure, -EINVAL, "%s: cannot hold a cache file of %s", file->options.name,
                    text_of_size(bytes).text);
    }
    layout.origin = (used + layout.ring - 1) / layout.ring * layout.ring;

    int error = fill_at_random(&layout.salt, sizeof layout.salt);
    if (error == 0) {
        error = ring_init(&ring, &layout, layout.origin);
    }
    if (error != 0) {
        ring_destroy(&ring);
    } else {
        ring_destroy(&file->ring);
        file->ring = ring;
        file->facts = (struct image_facts){0};
        file->findings = (struct findings){0};
        error = state_checkpoint(file);
    }
    return error != 0 ? state_fail(file, failure, error, "format the cache file") : 0;
}

static int hand_over(struct cachefile *file, int error, struct cachefile **result)
{
    if (error != 0) {
        cachefile_close(file);
    } else {
        *result = file;
    }
    return error;
}

int cachefile_open(struct image *device, const struct cachefile_options *options,
                   struct cachefile **opened, struct failure *failure)
{
    struct cachefile *const file = state_create(device, options);

    if (file == NULL) {
        return FAIL(failure, -ENOMEM, "%s: out of memory", options->name);
    }
    return hand_over(file, load(file, failure), opened);
}

int cachefile_create(struct image *device, uint64_t bytes, const struct cachefile_options *options,
                     struct cachefile **created, struct failure *failure)
{
    struct cachefile *const file = state_create(device, options);
    struct layout layout = {0};

    if (file == NULL) {
        return FAIL(failure, -ENOMEM, "%s: out of memory", options->name);
    }
    const int error = fill_at_random(layout.id, sizeof layout.id);
    return hand_over(file,
                     error != 0 ? state_fail(file, failure, error, "make an id")
                                : format(file, layout, bytes, failure),
                     created);
}

void cachefile_close(struct cachefile *file)
{
    if (file != NULL) {
        witness_release(file);
        state_destroy(file);
    }
}

void cachefile_describe(struct cachefile *file, struct cachefile_info *info)
{
    const struct ring *const ring = &file->ring;

    pthread_mutex_lock(&file->lock);
    *info = (struct cachefile_info){
        .version = FORMAT_VERSION,
        .bytes = ring->layout.bytes,
        .binding = file->facts.binding,
        .image_bytes = file->facts.bytes,
        .drained = file->stored.drained,
        .head = ring->at.head,
        .pages = ring->pages,
        .dirty_bytes = ring_dirty_bytes(ring, file->facts.bytes),
        .has_changes = file->findings.damaged || file->stored.drained < ring->changes_end,
        .changes_unacknowledged = file->facts.writethrough,
        .damaged = file->findings.damaged,
        .torn = file->findings.torn,
        .bad_pages = file->findings.bad_pages,
    };
    memcpy(info->id, ring->layout.id, sizeof info->id);
    pthread_mutex_unlock(&file->lock);
}

int cachefile_check_image(struct cachefile *file, struct store *image, bool *same,
                          struct failure *failure)
{
    const int error = witness_compare(file, image, same);

    return error != 0 ? state_fail(file, failure, error, "read the image to recognise it") : 0;
}

int cachefile_empty(struct cachefile *file, uint64_t bytes, struct failure *failure)
{
    return format(file, file->ring.layout, bytes, failure);
}

/* A damaged log's positions must not be stored: that would hide the damage. */
static int store_facts(struct cachefile *file, struct failure *failure)
{
    const int error = file->findings.damaged ? 0 : state_checkpoint(file);

    return error != 0 ? state_fail(file, failure, error, "write the cache file") : 0;
}

int cachefile_rebind(struct cachefile *file, struct failure *failure)
{
    file->facts.clean_from = file->ring.at.head;
    file->facts.witness_count = 0;

    const int error = ring_rebuild(&file->ring, &file->facts);
    return error != 0 ? state_fail(file, failure, error, "rebind the cache file")
                      : store_facts(file, failure);
}

int cachefile_bind(struct cachefile *file, const struct cachefile_binding *binding,
                   struct failure *failure)
{
    pthread_mutex_lock(&file->lock);
    file->facts.binding = *binding;
    pthread_mutex_unlock(&file->lock);
    return store_facts(file, failure);
}
