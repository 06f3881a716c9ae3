#include "config.h"

#include "support/crash_model.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/monotonic.h"

#define BYTES (12 * PAGE_BYTES + 700)
#define FRAMES 4
#define STEPS 40
#define SECTOR 512
#define JOURNAL_CAPACITY 8192
#define RANDOM_CUTS 2

/* A set of versions: bit 0 is zeros, bit 1 the first content, and the others are the steps. */
typedef uint64_t versions;
#define ZEROS ((versions)1)
#define FIRST ((versions)2)

struct sector {
    uint32_t offset;
    uint8_t data[SECTOR];
};

struct crash_model {
    const struct crash_model_plan *plan;
    struct memory_image *memory;
    const struct image_ops *memory_ops;
    struct image_ops ops;
    struct bc_pool *pool;
    struct volume *volume;

    pthread_mutex_t lock; /* guards the rest, and the image's data */
    struct crash_model_result result;
    struct random random; /* for delays and cuts */
    bool healed;
    bool journal_dropped;
    uint8_t stable[BYTES];
    uint32_t journal_count;
    struct sector journal[JOURNAL_CAPACITY];
    versions current[BYTES]; /* what a read may give; more than one after a failed call */
    versions allowed[BYTES]; /* the last promised, and all since */
};

/* It depends on the page too, so that a byte in the wrong place shows. */
UNSANITIZED static uint8_t value_of(int version, uint64_t offset)
{
    return version == 0 ? 0 : (uint8_t)(1 + (version + 67 * (offset / PAGE_BYTES)) % 251);
}

UNSANITIZED static void check_bytes(const uint8_t *data, uint64_t offset, uint64_t length,
                                    const versions *sets, const char *what)
{
    for (uint64_t at = offset; at < offset + length; at++) {
        versions rest = sets[at];

        while (rest != 0 && value_of(__builtin_ctzll(rest), at) != data[at - offset]) {
            rest &= rest - 1;
        }
        REQUIRE(rest != 0, "%s has %u at %" PRIu64 ", where versions %#" PRIx64 " are allowed",
                what, data[at - offset], at, sets[at]);
    }
}

static void apply(uint8_t *disk, const struct sector *sector)
{
    memcpy(disk + sector->offset, sector->data, min_u64(SECTOR, BYTES - sector->offset));
}

static void cut_power(struct crash_model *crash_model)
{
    static uint8_t disk[BYTES];
    const uint32_t count = crash_model->journal_count;

    for (int cut = 0; crash_model->plan->cut_power && cut <= (count > 0 ? RANDOM_CUTS : 0); cut++) {
        memcpy(disk, crash_model->stable, BYTES);
        for (uint32_t i = 0; cut > 0 && i < count; i++) {
            apply(disk, &crash_model->journal[random_below(&crash_model->random, count)]);
        }
        check_bytes(disk, 0, BYTES, crash_model->allowed, "after a power cut the disk");
        crash_model->result.cuts++;
    }
}

static struct crash_model *crash_model_of(struct image *image)
{
    return CONTAINER_OF(image, struct memory_image, base)->context;
}

/* Lets operations overlap and overtake each other. Returns with the lock held. */
static void dawdle(struct crash_model *crash_model)
{
    pthread_mutex_lock(&crash_model->lock);
    if (random_below(&crash_model->random, 4) == 0) {
        pthread_mutex_unlock(&crash_model->lock);
        monotonic_sleep(20 * MICROSECOND);
        pthread_mutex_lock(&crash_model->lock);
    }
}

static int inject(struct memory_image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    struct crash_model *const crash_model = image->context;
    const struct crash_model_plan *const plan = crash_model->plan;

    (void)offset;
    (void)length;
    if (crash_model->healed || ++crash_model->result.operations < plan->fail_from ||
        crash_model->result.operations > plan->fail_to) {
        return 0;
    }
    return kind == IO_WRITE ? -ENOSPC : -EIO;
}

static void journal(struct crash_model *crash_model, uint64_t offset, uint64_t length)
{
    for (uint64_t at = offset; at < offset + length; at += SECTOR) {
        REQUIRE(crash_model->journal_count < JOURNAL_CAPACITY, "the journal is full");
        struct sector *const sector = &crash_model->journal[crash_model->journal_count++];

        sector->offset = at;
        memcpy(sector->data, crash_model->memory->data + at, min_u64(SECTOR, BYTES - at));
    }
    cut_power(crash_model);
}

static ssize_t transfer(struct image *image, enum io_kind kind, const struct iovec *vector,
                        uint32_t count, uint64_t offset)
{
    struct crash_model *const crash_model = crash_model_of(image);

    dawdle(crash_model);
    const ssize_t result = crash_model->memory_ops->transfer(image, kind, vector, count, offset);
    if (kind == IO_WRITE && result > 0) {
        journal(crash_model, offset, result);
    }
    pthread_mutex_unlock(&crash_model->lock);
    return result;
}

static int zero(struct image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    struct crash_model *const crash_model = crash_model_of(image);

    dawdle(crash_model);
    const int error = crash_model->memory_ops->zero(image, kind, offset, length);
    if (error == 0) {
        journal(crash_model, offset, length);
    }
    pthread_mutex_unlock(&crash_model->lock);
    return error;
}

/* It covers only the writes that had ended when it began. */
static int sync_disk(struct image *image)
{
    struct crash_model *const crash_model = crash_model_of(image);

    pthread_mutex_lock(&crash_model->lock);
    const uint32_t covered = crash_model->journal_count;
    pthread_mutex_unlock(&crash_model->lock);

    dawdle(crash_model);
    const int error = crash_model->memory_ops->sync(image);
    if (error == 0) {
        for (uint32_t i = 0; i < covered; i++) {
            apply(crash_model->stable, &crash_model->journal[i]);
        }
        crash_model->journal_count -= covered;
        memmove(crash_model->journal, crash_model->journal + covered,
                crash_model->journal_count * sizeof *crash_model->journal);
    } else {
        memcpy(crash_model->memory->data, crash_model->stable, BYTES);
        crash_model->journal_count = 0;
        crash_model->journal_dropped = true;
    }
    cut_power(crash_model);
    pthread_mutex_unlock(&crash_model->lock);
    return error;
}

static void ignore_range(void *context, uint64_t offset, uint64_t length)
{
    (void)context;
    (void)offset;
    (void)length;
}

static bool admits_loss(const struct crash_model *crash_model)
{
    return crash_model->journal_dropped &&
           pool_list_unwritten(crash_model->pool, ignore_range, NULL);
}

UNSANITIZED static int change(struct crash_model *crash_model, int version, uint64_t offset,
                              uint32_t length)
{
    static uint8_t data[BYTES];
    const versions bit = (versions)1 << version;

    pthread_mutex_lock(&crash_model->lock);
    for (uint32_t i = 0; i < length; i++) {
        data[i] = value_of(version, offset + i);
        crash_model->allowed[offset + i] |= bit;
    }
    pthread_mutex_unlock(&crash_model->lock);

    const ssize_t result = bit == ZEROS
                               ? fixture_serve(crash_model->volume, REQUEST_DISCARD, offset, length)
                               : fixture_write(crash_model->volume, offset, data, length);
    for (uint64_t at = offset; at < offset + length; at++) {
        crash_model->current[at] = bit | (result < 0 ? crash_model->current[at] : 0);
    }
    return result < 0 ? (int)result : 0;
}

static int verify(struct crash_model *crash_model, uint64_t offset, uint32_t length)
{
    static uint8_t data[BYTES];
    const ssize_t result = fixture_read(crash_model->volume, offset, length, data);

    if (result < 0) {
        return (int)result;
    }
    REQUIRE(result == length, "a read is short");
    check_bytes(data, offset, length,
                admits_loss(crash_model) ? crash_model->allowed : crash_model->current, "a read");
    return 0;
}

static int promise(struct crash_model *crash_model, uint64_t offset, uint64_t length)
{
    const int error = fixture_serve(crash_model->volume, REQUEST_SYNC, offset, length);

    if (error == 0) {
        pthread_mutex_lock(&crash_model->lock);
        memcpy(crash_model->allowed + offset, crash_model->current + offset,
               length * sizeof(versions));
        check_bytes(crash_model->stable, 0, BYTES, crash_model->allowed, "after a sync the disk");
        pthread_mutex_unlock(&crash_model->lock);
    }
    return error;
}

static int take_step(struct crash_model *crash_model, struct random *random, int version)
{
    const bool aligned = random_below(random, 2) == 0;
    const uint64_t unit = aligned ? PAGE_BYTES : 1;
    const uint64_t offset = random_below(random, BYTES) / unit * unit;
    const uint32_t length =
        min_u64((random_below(random, 6 * PAGE_BYTES) / unit + 1) * unit, BYTES - offset);
    const uint64_t choice = random_below(random, 12);

    if (choice < 6) {
        const int error = change(crash_model, version, offset, length);

        return error == 0 && choice == 0 ? promise(crash_model, offset, length) : error;
    }
    if (choice < 9) {
        return verify(crash_model, offset, length);
    }
    return choice < 10 ? change(crash_model, 0, offset, length) : promise(crash_model, 0, BYTES);
}

UNSANITIZED static void set_up_disk(struct crash_model *crash_model)
{
    crash_model->memory = memory_image_create(BYTES, BYTES);
    REQUIRE(crash_model->memory != NULL, "out of memory");
    for (uint64_t at = 0; at < BYTES; at++) {
        crash_model->memory->data[at] = crash_model->stable[at] = value_of(1, at);
        crash_model->current[at] = crash_model->allowed[at] = FIRST;
    }
    crash_model->memory_ops = crash_model->memory->base.ops;
    crash_model->ops = *crash_model->memory_ops;
    crash_model->ops.transfer = transfer;
    crash_model->ops.zero = zero;
    crash_model->ops.sync = sync_disk;
    crash_model->memory->base.ops = &crash_model->ops;
    crash_model->memory->before = inject;
    crash_model->memory->context = crash_model;
    crash_model->random = random_stream(~crash_model->plan->stream);
    pthread_mutex_init(&crash_model->lock, NULL);
}

static bool set_up_cache(struct crash_model *crash_model)
{
    const struct crash_model_plan *const plan = crash_model->plan;
    const struct volume_config volume = {.readahead = MIB, .write_through = plan->write_through};
    struct pool_config config = fixture_cleaning_config(FRAMES);
    struct failure failure = {""};
    struct store *store = NULL;

    config.policy = plan->policy;
    config.cleaning = plan->cleaning;
    config.dirty_ratio = 100;
    if (scheduler_create(&crash_model->memory->base, IO_ENGINE_AUTO, SCHEDULER_DEFAULT_DEPTH,
                         &config.logger, &store, &failure) != 0 ||
        pool_create(store, &config, &crash_model->pool, &failure) != 0) {
        REQUIRE(failure.text[0] != '\0', "a failure has no reason");
        return false;
    }
    crash_model->volume = volume_create(crash_model->pool, &volume);
    return crash_model->volume != NULL;
}

static void recover(struct crash_model *crash_model)
{
    pthread_mutex_lock(&crash_model->lock);
    crash_model->healed = true;
    check_bytes(crash_model->stable, 0, BYTES, crash_model->allowed, "after the faults the disk");
    pthread_mutex_unlock(&crash_model->lock);

    const int error = promise(crash_model, 0, BYTES);
    REQUIRE((error != 0) == admits_loss(crash_model), "the last sync gives %d", error);
    REQUIRE(verify(crash_model, 0, BYTES) == 0, "the last read fails");
}

struct crash_model_result crash_model_run(const struct crash_model_plan *plan)
{
    struct crash_model *const crash_model = calloc(1, sizeof *crash_model);
    struct random random = random_stream(plan->stream);

    REQUIRE(crash_model != NULL, "out of memory");
    crash_model->plan = plan;
    set_up_disk(crash_model);
    if (plan->arm != NULL) {
        plan->arm(true);
    }
    const bool usable = set_up_cache(crash_model);
    crash_model->result.errors = !usable;
    for (int step = 0; usable && step < STEPS; step++) {
        const int error = take_step(crash_model, &random, 2 + step);

        REQUIRE(error == 0 || error == -EIO || error == -ENOSPC || error == -ENOMEM,
                "step %d gives %d", step, error);
        pool_check(crash_model->pool);
        pthread_mutex_lock(&crash_model->lock);
        crash_model->result.errors += error != 0;
        cut_power(crash_model);
        pthread_mutex_unlock(&crash_model->lock);
    }
    if (plan->arm != NULL) {
        plan->arm(false);
    }
    if (usable) {
        recover(crash_model);
    }
    volume_destroy(crash_model->volume);
    pool_destroy(crash_model->pool);
    image_close(&crash_model->memory->base);

    const struct crash_model_result result = crash_model->result;
    free(crash_model);
    return result;
}
