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

struct ordeal {
    const struct ordeal_plan *plan;
    struct memory_image *memory;
    const struct image_ops *memory_ops;
    struct image_ops ops;
    struct bc_pool *pool;
    struct volume *volume;

    pthread_mutex_t lock; /* guards the rest, and the image's data */
    struct ordeal_result result;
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

static void cut_power(struct ordeal *ordeal)
{
    static uint8_t disk[BYTES];
    const uint32_t count = ordeal->journal_count;

    for (int cut = 0; ordeal->plan->cut_power && cut <= (count > 0 ? RANDOM_CUTS : 0); cut++) {
        memcpy(disk, ordeal->stable, BYTES);
        for (uint32_t i = 0; cut > 0 && i < count; i++) {
            apply(disk, &ordeal->journal[random_below(&ordeal->random, count)]);
        }
        check_bytes(disk, 0, BYTES, ordeal->allowed, "after a power cut the disk");
        ordeal->result.cuts++;
    }
}

static struct ordeal *ordeal_of(struct image *image)
{
    return CONTAINER_OF(image, struct memory_image, base)->context;
}

/* Lets operations overlap and overtake each other. Returns with the lock held. */
static void dawdle(struct ordeal *ordeal)
{
    pthread_mutex_lock(&ordeal->lock);
    if (random_below(&ordeal->random, 4) == 0) {
        pthread_mutex_unlock(&ordeal->lock);
        monotonic_sleep(20 * MICROSECOND);
        pthread_mutex_lock(&ordeal->lock);
    }
}

static int inject(struct memory_image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    struct ordeal *const ordeal = image->context;
    const struct ordeal_plan *const plan = ordeal->plan;

    (void)offset;
    (void)length;
    if (ordeal->healed || ++ordeal->result.operations < plan->fail_from ||
        ordeal->result.operations > plan->fail_to) {
        return 0;
    }
    return kind == IO_WRITE ? -ENOSPC : -EIO;
}

static void journal(struct ordeal *ordeal, uint64_t offset, uint64_t length)
{
    for (uint64_t at = offset; at < offset + length; at += SECTOR) {
        REQUIRE(ordeal->journal_count < JOURNAL_CAPACITY, "the journal is full");
        struct sector *const sector = &ordeal->journal[ordeal->journal_count++];

        sector->offset = at;
        memcpy(sector->data, ordeal->memory->data + at, min_u64(SECTOR, BYTES - at));
    }
    cut_power(ordeal);
}

static ssize_t transfer(struct image *image, enum io_kind kind, const struct iovec *vector,
                        uint32_t count, uint64_t offset)
{
    struct ordeal *const ordeal = ordeal_of(image);

    dawdle(ordeal);
    const ssize_t result = ordeal->memory_ops->transfer(image, kind, vector, count, offset);
    if (kind == IO_WRITE && result > 0) {
        journal(ordeal, offset, result);
    }
    pthread_mutex_unlock(&ordeal->lock);
    return result;
}

static int zero(struct image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    struct ordeal *const ordeal = ordeal_of(image);

    dawdle(ordeal);
    const int error = ordeal->memory_ops->zero(image, kind, offset, length);
    if (error == 0) {
        journal(ordeal, offset, length);
    }
    pthread_mutex_unlock(&ordeal->lock);
    return error;
}

/* It covers only the writes that had ended when it began. */
static int sync_disk(struct image *image)
{
    struct ordeal *const ordeal = ordeal_of(image);

    pthread_mutex_lock(&ordeal->lock);
    const uint32_t covered = ordeal->journal_count;
    pthread_mutex_unlock(&ordeal->lock);

    dawdle(ordeal);
    const int error = ordeal->memory_ops->sync(image);
    if (error == 0) {
        for (uint32_t i = 0; i < covered; i++) {
            apply(ordeal->stable, &ordeal->journal[i]);
        }
        ordeal->journal_count -= covered;
        memmove(ordeal->journal, ordeal->journal + covered,
                ordeal->journal_count * sizeof *ordeal->journal);
    } else {
        memcpy(ordeal->memory->data, ordeal->stable, BYTES);
        ordeal->journal_count = 0;
        ordeal->journal_dropped = true;
    }
    cut_power(ordeal);
    pthread_mutex_unlock(&ordeal->lock);
    return error;
}

static void ignore_range(void *context, uint64_t offset, uint64_t length)
{
    (void)context;
    (void)offset;
    (void)length;
}

static bool admits_loss(const struct ordeal *ordeal)
{
    return ordeal->journal_dropped && pool_list_unwritten(ordeal->pool, ignore_range, NULL);
}

UNSANITIZED static int change(struct ordeal *ordeal, int version, uint64_t offset, uint32_t length)
{
    static uint8_t data[BYTES];
    const versions bit = (versions)1 << version;

    pthread_mutex_lock(&ordeal->lock);
    for (uint32_t i = 0; i < length; i++) {
        data[i] = value_of(version, offset + i);
        ordeal->allowed[offset + i] |= bit;
    }
    pthread_mutex_unlock(&ordeal->lock);

    const ssize_t result = bit == ZEROS ? volume_zero(ordeal->volume, IO_DISCARD, offset, length)
                                        : volume_write(ordeal->volume, offset, data, length);
    for (uint64_t at = offset; at < offset + length; at++) {
        ordeal->current[at] = bit | (result < 0 ? ordeal->current[at] : 0);
    }
    return result < 0 ? (int)result : 0;
}

static int verify(struct ordeal *ordeal, uint64_t offset, uint32_t length)
{
    static uint8_t data[BYTES];
    const ssize_t result = rig_read(ordeal->volume, offset, length, data);

    if (result < 0) {
        return (int)result;
    }
    REQUIRE(result == length, "a read is short");
    check_bytes(data, offset, length, admits_loss(ordeal) ? ordeal->allowed : ordeal->current,
                "a read");
    return 0;
}

static int promise(struct ordeal *ordeal, uint64_t offset, uint64_t length)
{
    const int error = volume_sync(ordeal->volume, offset, length);

    if (error == 0) {
        pthread_mutex_lock(&ordeal->lock);
        memcpy(ordeal->allowed + offset, ordeal->current + offset, length * sizeof(versions));
        check_bytes(ordeal->stable, 0, BYTES, ordeal->allowed, "after a sync the disk");
        pthread_mutex_unlock(&ordeal->lock);
    }
    return error;
}

static int take_step(struct ordeal *ordeal, struct random *random, int version)
{
    const bool aligned = random_below(random, 2) == 0;
    const uint64_t unit = aligned ? PAGE_BYTES : 1;
    const uint64_t offset = random_below(random, BYTES) / unit * unit;
    const uint32_t length =
        min_u64((random_below(random, 6 * PAGE_BYTES) / unit + 1) * unit, BYTES - offset);
    const uint64_t choice = random_below(random, 12);

    if (choice < 6) {
        const int error = change(ordeal, version, offset, length);

        return error == 0 && choice == 0 ? promise(ordeal, offset, length) : error;
    }
    if (choice < 9) {
        return verify(ordeal, offset, length);
    }
    return choice < 10 ? change(ordeal, 0, offset, length) : promise(ordeal, 0, BYTES);
}

UNSANITIZED static void set_up_disk(struct ordeal *ordeal)
{
    ordeal->memory = memory_image_create(BYTES, BYTES);
    REQUIRE(ordeal->memory != NULL, "out of memory");
    for (uint64_t at = 0; at < BYTES; at++) {
        ordeal->memory->data[at] = ordeal->stable[at] = value_of(1, at);
        ordeal->current[at] = ordeal->allowed[at] = FIRST;
    }
    ordeal->memory_ops = ordeal->memory->base.ops;
    ordeal->ops = *ordeal->memory_ops;
    ordeal->ops.transfer = transfer;
    ordeal->ops.zero = zero;
    ordeal->ops.sync = sync_disk;
    ordeal->memory->base.ops = &ordeal->ops;
    ordeal->memory->before = inject;
    ordeal->memory->context = ordeal;
    ordeal->random = random_stream(~ordeal->plan->stream);
    pthread_mutex_init(&ordeal->lock, NULL);
}

static bool set_up_cache(struct ordeal *ordeal)
{
    const struct ordeal_plan *const plan = ordeal->plan;
    const struct volume_config volume = {.readahead = MIB, .write_through = plan->write_through};
    struct pool_config config = rig_cleaning_config(FRAMES);
    struct failure failure = {""};
    struct store *store = NULL;

    config.policy = plan->policy;
    config.cleaning = plan->cleaning;
    config.dirty_ratio = 100;
    if (scheduler_create(&ordeal->memory->base, IO_ENGINE_AUTO, SCHEDULER_DEFAULT_DEPTH,
                         &config.logger, &store, &failure) != 0 ||
        pool_create(store, &config, &ordeal->pool, &failure) != 0) {
        REQUIRE(failure.text[0] != '\0', "a failure has no reason");
        return false;
    }
    ordeal->volume = volume_create(ordeal->pool, &volume);
    return ordeal->volume != NULL;
}

static void recover(struct ordeal *ordeal)
{
    pthread_mutex_lock(&ordeal->lock);
    ordeal->healed = true;
    check_bytes(ordeal->stable, 0, BYTES, ordeal->allowed, "after the faults the disk");
    pthread_mutex_unlock(&ordeal->lock);

    const int error = promise(ordeal, 0, BYTES);
    REQUIRE((error != 0) == admits_loss(ordeal), "the last sync gives %d", error);
    REQUIRE(verify(ordeal, 0, BYTES) == 0, "the last read fails");
}

struct ordeal_result ordeal_run(const struct ordeal_plan *plan)
{
    struct ordeal *const ordeal = calloc(1, sizeof *ordeal);
    struct random random = random_stream(plan->stream);

    REQUIRE(ordeal != NULL, "out of memory");
    ordeal->plan = plan;
    set_up_disk(ordeal);
    if (plan->arm != NULL) {
        plan->arm(true);
    }
    const bool usable = set_up_cache(ordeal);
    ordeal->result.errors = !usable;
    for (int step = 0; usable && step < STEPS; step++) {
        const int error = take_step(ordeal, &random, 2 + step);

        REQUIRE(error == 0 || error == -EIO || error == -ENOSPC || error == -ENOMEM,
                "step %d gives %d", step, error);
        pool_check(ordeal->pool);
        pthread_mutex_lock(&ordeal->lock);
        ordeal->result.errors += error != 0;
        cut_power(ordeal);
        pthread_mutex_unlock(&ordeal->lock);
    }
    if (plan->arm != NULL) {
        plan->arm(false);
    }
    if (usable) {
        recover(ordeal);
    }
    volume_destroy(ordeal->volume);
    pool_destroy(ordeal->pool);
    image_close(&ordeal->memory->base);

    const struct ordeal_result result = ordeal->result;
    free(ordeal);
    return result;
}
