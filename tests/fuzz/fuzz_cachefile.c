/*
 * A libFuzzer target for the cache file's reader; contrib/fuzz.sh builds and runs it. An input is a
 * list of edits to a small, sound file. Most of them mend the block's checksum afterwards, as
 * someone who crafts a file would, so that what lies behind the checksums is reached.
 */
#include "config.h"

#include <stdlib.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "cachefile/cachefile.h"
#include "image/memory.h"

#define SEGMENT_BLOCKS 8
#define FILE_BLOCKS (2 + 8 * SEGMENT_BLOCKS)
#define FILE_BYTES (FILE_BLOCKS * PAGE_BYTES)
#define IMAGE_PAGES 24
#define IMAGE_BYTES (IMAGE_PAGES * PAGE_BYTES)
#define SALT_OFFSET 56

#define ENSURE(condition) ((condition) ? (void)0 : abort())

struct edit {
    uint8_t block;
    uint8_t manner;
    uint8_t offset;
    uint8_t value;
};

static uint8_t sound_file[FILE_BYTES];
static uint8_t sound_image[IMAGE_BYTES];
static const struct cachefile_options options = {.name = "cache", .segment_blocks = SEGMENT_BLOCKS};
static const struct cachefile_config config = {.engine = IO_ENGINE_THREADS, .depth = 1};
static struct failure failure;

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static int perform(struct store *store, enum io_kind kind, page_id page)
{
    static _Alignas(BC_PAGE_SIZE) uint8_t data[BC_PAGE_SIZE];
    struct io_future future = {.request = {kind, .page = page, .data = data}};

    if (kind == IO_ZERO) {
        future.request.pages = 2;
    }
    data[0]++;
    store_start(store, &future);
    return io_future_wait(&future);
}

/* NULL if it is refused. Either way the file is no longer the caller's. */
static struct store *start(struct cachefile *file, struct memory_image *image)
{
    struct store *lower = NULL;
    struct store *store = NULL;
    bool same = false;

    ENSURE(scheduler_create(&image->base, config.engine, 1, &options.logger, &lower, &failure) ==
           0);
    if (cachefile_check_image(file, lower, &same, &failure) != 0 ||
        cachefile_start(file, lower, &config, &store, &failure) != 0) {
        store_destroy(lower);
        cachefile_close(file);
    }
    return store;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libFuzzer's type */
int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    static const enum io_kind kinds[] = {IO_WRITE, IO_READ, IO_WRITE, IO_ZERO, IO_WRITE, IO_SYNC};
    struct memory_image *const device = memory_image_create(FILE_BYTES, FILE_BYTES);
    struct memory_image *const image = memory_image_create(IMAGE_BYTES, IMAGE_BYTES);
    struct cachefile *file = NULL;

    (void)argc;
    (void)argv;
    ENSURE(cachefile_create(&device->base, FILE_BYTES, &options, &file, &failure) == 0);

    struct store *const store = start(file, image);
    for (uint32_t step = 0; step < 78; step++) {
        ENSURE(perform(store, kinds[step % LENGTH(kinds)], step * 7 % (IMAGE_PAGES - 1)) == 0);
        if (step % 10 == 9) {
            const struct cachefile_drain drain = cachefile_begin_drain(file);

            ENSURE(cachefile_await_drain(file, &drain, NEVER, &failure) == 0);
        }
    }
    store_destroy(store);
    memcpy(sound_file, device->data, FILE_BYTES);
    memcpy(sound_image, image->data, IMAGE_BYTES);
    image_close(&device->base);
    image_close(&image->base);
    return 0;
}

static void apply(uint8_t *file, struct edit edit)
{
    const size_t number = edit.block % FILE_BLOCKS;
    uint8_t *const block = file + number * PAGE_BYTES;
    uint64_t salt = 0;

    memcpy(&salt, sound_file + SALT_OFFSET, sizeof salt);
    if (edit.manner == UINT8_MAX) {
        memmove(block, file + edit.value % FILE_BLOCKS * PAGE_BYTES, PAGE_BYTES);
        return;
    }
    /* The second place is that of a superblock's witnesses. */
    block[edit.offset + ((edit.manner & 2) != 0 ? PAGE_BYTES / 2 : 0)] ^= edit.value;
    if ((edit.manner & 1) == 0) {
        const size_t start = number < 2 ? 16 : 8;
        const uint64_t checksum =
            XXH3_64bits_withSeed(block + start, PAGE_BYTES - start, number < 2 ? 0 : salt);

        memcpy(block + start - sizeof checksum, &checksum, sizeof checksum);
    }
}

static void ignore_lost(void *context, uint64_t offset, uint64_t length)
{
    (void)context;
    ENSURE(length > 0 && offset + length > offset);
}

static void use(struct cachefile *file, struct memory_image *image)
{
    struct store *const store = start(file, image);

    if (store != NULL) {
        const struct cachefile_drain drain = cachefile_begin_drain(file);

        for (page_id page = 0; page < IMAGE_PAGES; page++) {
            perform(store, page % 8 == 7 ? IO_WRITE : IO_READ, page);
        }
        cachefile_await_drain(file, &drain, NEVER, &failure);
        store_destroy(store);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct memory_image *const device = memory_image_create(FILE_BYTES, FILE_BYTES);
    struct memory_image *const image = memory_image_create(IMAGE_BYTES, IMAGE_BYTES);
    struct cachefile_options chosen = options;
    struct cachefile *file = NULL;
    struct cachefile_info info;

    memcpy(device->data, sound_file, FILE_BYTES);
    memcpy(image->data, sound_image, IMAGE_BYTES);
    for (; size >= sizeof(struct edit); size -= sizeof(struct edit), data += sizeof(struct edit)) {
        apply(device->data, (struct edit){data[0], data[1], data[2], data[3]});
    }
    chosen.verify = size % 2 == 1;
    if (cachefile_open(&device->base, &chosen, &file, &failure) == 0) {
        cachefile_describe(file, &info);
        /* A file that has been cut short is salvaged by growing it, which this one cannot. */
        if (info.bytes <= FILE_BYTES) {
            cachefile_list_lost(file, ignore_lost, NULL);
            cachefile_salvage(file, &failure);
        }
        use(file, image);
    }
    image_close(&device->base);
    image_close(&image->base);
    return 0;
}
