/* Flipped bits, salvaging, and records that only look sound. */
#include "config.h"

#include <errno.h>
#include <stdio.h>

#include "cachefile/support/simulator.h"

#define BLOCK_BITS (8 * PAGE_BYTES)
#define LAST_WRITTEN 5 /* the page */

static uint32_t image_changes(const struct machine *machine)
{
    return machine->operations[IMAGE][IO_WRITE] + machine->operations[IMAGE][IO_ZERO] +
           machine->operations[IMAGE][IO_DISCARD];
}

/* NULL if the last changes happened to fill so much of the log that a drain began. */
static struct machine *try_using(int variant, struct random *random, bool unmounted)
{
    struct machine *const machine = machine_create((struct geometry){40, 12, 8}, variant % 2);

    ck_assert_int_eq(machine_mount(machine), 0);
    simulate_steps(machine, random, 100);
    ck_assert_int_eq(machine_drain(machine), 0);

    const uint32_t drained = image_changes(machine);
    simulate_steps(machine, random, 8);
    ck_assert_int_eq(machine_do(machine, IO_WRITE, 1, 2), 0);
    ck_assert_int_eq(machine_do(machine, IO_WRITE, LAST_WRITTEN, 1), 0);
    if (unmounted) {
        machine_stop(machine);
    }
    pthread_mutex_lock(&machine->observer.lock);
    struct machine *const copy = image_changes(machine) == drained ? machine_copy(machine) : NULL;
    pthread_mutex_unlock(&machine->observer.lock);
    machine_destroy(machine);
    return copy;
}

/* Unmounted or killed, with a log that has wrapped, and holds changes, zeroings and clean pages. */
static struct machine *used_machine(int variant, struct random *random, bool unmounted)
{
    struct machine *machine = NULL;

    for (int attempt = 0; attempt < 100 && machine == NULL; attempt++) {
        machine = try_using(variant, random, unmounted);
    }
    ck_assert_ptr_nonnull(machine);
    return machine;
}

static void note_lost(void *pages, uint64_t offset, uint64_t length)
{
    for (page_id page = offset / PAGE_BYTES; page < pages_covering(offset + length); page++) {
        *(uint64_t *)pages |= UINT64_C(1) << page;
    }
}

/*
 * Each page is right. Those with a bit may be older, but are never another's or a mixture, unless a
 * power cut tore them on the image: then they are as it left them, in `after_cut`.
 */
static void check_all_but(struct machine *machine, uint64_t excused, const uint8_t *after_cut)
{
    const struct history *const history = &machine->history;

    machine->trusts_reads = true;
    ck_assert_int_eq(machine_read_all(machine), 0);
    ck_assert_int_eq(machine_drain(machine), 0);
    ck_assert(memcmp(machine->last_read, machine->disks[IMAGE]->stable, history->bytes) == 0);
    for (page_id page = 0; page < machine->geometry.image_pages; page++) {
        const uint8_t *const data = machine->last_read + page * PAGE_BYTES;
        const uint32_t version = history_version_of(history, page, data);
        const bool untouched =
            after_cut != NULL && memcmp(data, after_cut + page * PAGE_BYTES, PAGE_BYTES) == 0;

        REQUIRE((excused >> page & 1) != 0 ? version != GARBAGE || untouched
                                           : history_allows(history, history->count, page, version),
                "wrong data: page %u has version %d", (unsigned)page, (int)version);
    }
}

/* For an open file that is damaged. Returns the pages that it does not vouch for. */
static uint64_t salvage(struct machine *machine)
{
    uint64_t lost = 0;
    const bool complete = cachefile_list_lost(machine->file, note_lost, &lost);

    ck_assert_int_eq(cachefile_salvage(machine->file, &machine->failure), 0);
    return complete ? lost : UINT64_MAX;
}

enum fate {
    HARMLESS,
    REFUSED,
    TAKEN_FOR_TORN,
    FATES
};

static enum fate mount_with_flip(const struct machine *original, uint64_t bit)
{
    struct machine *const machine = machine_copy(original);

    disk_flip_bit(machine->disks[CACHE], bit);
    REQUIRE(machine_open(machine) == 0, "%s", machine->failure.text);

    const struct cachefile_info info = machine_info(machine);
    uint64_t excused = info.torn ? UINT64_C(1) << LAST_WRITTEN : 0;

    if (info.damaged) {
        ck_assert_int_eq(machine_start(machine), -EBADMSG);
        ck_assert_int_eq(machine_open(machine), 0);
        excused = salvage(machine);
    }
    REQUIRE(machine_start(machine) == 0, "%s", machine->failure.text);
    ck_assert(info.damaged || !info.torn || machine->log_lines > 0);
    check_all_but(machine, excused, NULL);
    machine_destroy(machine);
    return info.damaged ? REFUSED : info.torn ? TAKEN_FOR_TORN : HARMLESS;
}

/* Most of a block's meaning is in its first bytes. */
static uint64_t some_bit(struct random *random, uint64_t block, uint32_t turn)
{
    return block * BLOCK_BITS + random_below(random, turn % 3 == 2 ? BLOCK_BITS : 8 * 128);
}

START_TEST(a_flipped_bit_gives_the_right_data_or_a_refusal)
{
    const bool unmounted = _i % 4 < 2;
    struct random random = random_stream(_i);
    struct machine *const original = used_machine(_i, &random, unmounted);
    uint32_t fates[FATES] = {0};

    for (uint64_t block = 0; block < original->disks[CACHE]->capacity / PAGE_BYTES; block++) {
        for (uint32_t turn = 0; turn < simulator_effort(9, 1); turn++) {
            fates[mount_with_flip(original, some_bit(&random, block, turn))]++;
        }
    }
    machine_destroy(original);
    printf("%u flips were harmless, %u refused, %u in the last commit\n", fates[HARMLESS],
           fates[REFUSED], fates[TAKEN_FOR_TORN]);
    fflush(stdout);
    ck_assert_uint_gt(fates[HARMLESS], 0);
    ck_assert_uint_gt(fates[REFUSED], 0);
    ck_assert(!unmounted || fates[TAKEN_FOR_TORN] == 0);
}
END_TEST

START_TEST(a_bit_that_flips_while_mounted_reaches_neither_a_reader_nor_the_image)
{
    struct random random = random_stream(100 + _i);
    struct machine *const original = used_machine(_i, &random, true);
    uint32_t errors = 0;

    for (uint64_t block = 0; block < original->disks[CACHE]->capacity / PAGE_BYTES; block++) {
        struct machine *const machine = machine_copy(original);

        ck_assert_int_eq(machine_open(machine), 0);
        disk_flip_bit(machine->disks[CACHE], some_bit(&random, block, 2));
        ck_assert_int_eq(machine_start(machine), 0);

        const int read = machine_read_all(machine);
        const int drained = machine_drain(machine);
        ck_assert(read == 0 || read == -EIO);
        ck_assert(drained == -EBADMSG || (drained == 0 && read == 0));
        machine_stop(machine);
        for (page_id page = 0; page + 1 < machine->geometry.image_pages; page++) {
            ck_assert_uint_ne(history_version_of(&machine->history, page,
                                                 machine->disks[IMAGE]->stable + page * PAGE_BYTES),
                              GARBAGE);
        }
        ck_assert(drained != 0 ||
                  history_is_current(&machine->history, machine->disks[IMAGE]->stable));
        errors += read != 0;
        machine_destroy(machine);
    }
    machine_destroy(original);
    ck_assert_uint_gt(errors, 0);
}
END_TEST

struct salvaging {
    struct random random;
    uint64_t lost;
    uint32_t cuts;
};

static void cut_salvaging(struct machine *machine)
{
    struct salvaging *const salvaging = machine->context;
    struct machine *const copy = machine_copy(machine);
    const struct disk *const image = copy->disks[IMAGE];
    uint8_t *const after_cut = malloc(image->capacity);

    salvaging->cuts++;
    machine_cut_power(copy, &salvaging->random);
    ck_assert_ptr_nonnull(after_cut);
    memcpy(after_cut, image->stable, image->capacity);
    ck_assert_int_eq(machine_open(copy), 0);
    if (machine_info(copy).damaged) {
        salvage(copy);
    }
    REQUIRE(machine_start(copy) == 0, "%s", copy->failure.text);
    check_all_but(copy, salvaging->lost, after_cut);
    machine_destroy(copy);
    free(after_cut);
}

START_TEST(salvaging_can_be_cut_off_and_repeated)
{
    struct salvaging salvaging = {.random = random_stream(200 + _i)};
    struct machine *const original = used_machine(_i, &salvaging.random, true);

    for (uint64_t block = 0; block < original->disks[CACHE]->capacity / PAGE_BYTES; block++) {
        struct machine *const machine = machine_copy(original);

        disk_flip_bit(machine->disks[CACHE], some_bit(&salvaging.random, block, 2));
        ck_assert_int_eq(machine_open(machine), 0);
        if (machine_info(machine).damaged) {
            salvaging.lost = 0;
            if (!cachefile_list_lost(machine->file, note_lost, &salvaging.lost)) {
                salvaging.lost = UINT64_MAX;
            }
            machine->context = &salvaging;
            machine->during = cut_salvaging;
            salvage(machine);
        }
        machine_destroy(machine);
    }
    machine_destroy(original);
    ck_assert_uint_gt(salvaging.cuts, 10);
}
END_TEST

START_TEST(no_record_from_before_an_emptying_is_believed)
{
    struct random random = random_stream(300);
    struct machine *const machine = used_machine(0, &random, true);
    struct disk *const disk = machine->disks[CACHE];

    ck_assert_int_eq(machine_mount(machine), 0);
    ck_assert_int_eq(machine_drain(machine), 0);
    machine_stop(machine);
    ck_assert_int_eq(machine_open(machine), 0);
    ck_assert_int_eq(cachefile_empty(machine->file, disk->capacity, &machine->failure), 0);
    machine_stop(machine);
    ck_assert_int_eq(machine_mount(machine), 0);
    ck_assert_uint_eq(machine_info(machine).pages, 0);
    machine_check_all(machine);
    machine_destroy(machine);
}
END_TEST

/* Its first lap has the same positions as those of the file that it is laid over. */
START_TEST(no_record_of_an_earlier_file_is_believed)
{
    struct machine *const earlier = machine_create(TINY(0), CACHEFILE_WRITEBACK);
    struct machine *const machine = machine_create(TINY(0), CACHEFILE_WRITEBACK);

    ck_assert_int_eq(machine_mount(earlier), 0);
    ck_assert_int_eq(machine_do(earlier, IO_ZERO, 0, 9), 0);
    ck_assert_int_eq(machine_do(earlier, IO_WRITE, 0, 2), 0);
    machine_stop(earlier);
    disk_put(machine->disks[CACHE], 2 * PAGE_BYTES, earlier->disks[CACHE]->stable + 2 * PAGE_BYTES,
             earlier->disks[CACHE]->capacity - 2 * PAGE_BYTES);
    ck_assert_int_eq(machine_mount(machine), 0);
    machine_check_all(machine);
    machine_destroy(machine);
    machine_destroy(earlier);
}
END_TEST

/* As when a commit fails and yet lands, and a shorter one then takes its place. */
START_TEST(no_record_that_follows_another_chain_is_believed)
{
    struct machine *const machine = machine_create(TINY(0), CACHEFILE_WRITEBACK);
    struct machine *const other = machine_copy(machine);

    ck_assert_int_eq(machine_mount(other), 0);
    ck_assert_int_eq(machine_do(other, IO_ZERO, 1, 1), 0);
    ck_assert_int_eq(machine_do(other, IO_ZERO, 5, 1), 0);
    machine_stop(other);
    ck_assert_int_eq(machine_mount(machine), 0);
    ck_assert_int_eq(machine_do(machine, IO_ZERO, 3, 1), 0);
    machine_stop(machine);
    disk_put(machine->disks[CACHE], 3 * PAGE_BYTES, other->disks[CACHE]->stable + 3 * PAGE_BYTES,
             PAGE_BYTES);
    ck_assert_int_eq(machine_mount(machine), 0);
    machine_check_all(machine);
    machine_destroy(machine);
    machine_destroy(other);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("cache file damage");
    const int rounds = simulator_rounds();

    tcase_add_loop_test(tests, a_flipped_bit_gives_the_right_data_or_a_refusal, 0, 4 * rounds);
    tcase_add_loop_test(tests,
                        a_bit_that_flips_while_mounted_reaches_neither_a_reader_nor_the_image, 0,
                        2 * rounds);
    tcase_add_loop_test(tests, salvaging_can_be_cut_off_and_repeated, 0, 2 * rounds);
    tcase_add_test(tests, no_record_from_before_an_emptying_is_believed);
    tcase_add_test(tests, no_record_of_an_earlier_file_is_believed);
    tcase_add_test(tests, no_record_that_follows_another_chain_is_believed);
    return harness_run();
}
