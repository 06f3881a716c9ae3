/* The disk manager, on memory and on real files. */
#include "config.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "image/file.h"
#include "support/fixture.h"

#define ODD_BYTES (2 * PAGE_BYTES + 100)

static _Alignas(BC_PAGE_SIZE) uint8_t pages[3][BC_PAGE_SIZE];
static char path[PATH_MAX];

static int transfer_all(struct image *image, enum io_kind kind)
{
    struct iovec vector[] = {{pages[0], PAGE_BYTES}, {pages[1], 2 * PAGE_BYTES}};

    return image_transfer(image, kind, 0, vector, 2);
}

static void check_round_trip(struct image *image)
{
    static uint8_t expected[sizeof pages];
    struct random random = random_stream(0);

    random_fill(&random, (uint8_t *)pages, sizeof pages);
    memcpy(expected, pages, ODD_BYTES);
    ck_assert_int_eq(transfer_all(image, IO_WRITE), 0);
    memset(pages, 0xff, sizeof pages);
    ck_assert_int_eq(transfer_all(image, IO_READ), 0);
    ck_assert_int_eq(memcmp(pages, expected, sizeof pages), 0);
    ck_assert_uint_eq(image->counts.requests[IO_READ], 1);
    ck_assert_uint_eq(image->counts.pages[IO_WRITE], 3);

    ck_assert_int_eq(image_zero(image, IO_ZERO, 1, 2), 0);
    memset(expected + PAGE_BYTES, 0, 2 * PAGE_BYTES);
    ck_assert_int_eq(transfer_all(image, IO_READ), 0);
    ck_assert_int_eq(memcmp(pages, expected, sizeof pages), 0);
    ck_assert_int_eq(image_sync(image), 0);
}

START_TEST(short_transfers_are_finished_and_the_last_page_is_cut)
{
    struct fixture *const fixture = fixture_create(ODD_BYTES);

    fixture->memory->transfer_limit = 1000;
    check_round_trip(&fixture->memory->base);
    ck_assert_uint_eq(fixture->memory->data[ODD_BYTES], 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(an_image_that_cannot_zero_gets_zeros_written)
{
    struct fixture *const fixture = fixture_create(600 * PAGE_BYTES);

    fixture->fail[IO_DISCARD] = -EOPNOTSUPP;
    ck_assert_int_eq(image_zero(&fixture->memory->base, IO_DISCARD, 1, 598), 0);
    for (page_id page = 0; page < 600; page++) {
        REQUIRE(fixture_stored(fixture, page) == (page % 599 == 0 ? fixture_byte(page) : 0),
                "a page is wrong");
    }
    fixture_destroy(fixture);
}
END_TEST

START_TEST(errors_are_returned_and_counted)
{
    struct fixture *const fixture = fixture_create(2 * PAGE_BYTES);

    ck_assert_int_eq(transfer_all(&fixture->memory->base, IO_READ), -ERANGE);
    fixture->fail[IO_SYNC] = -EDQUOT;
    ck_assert_int_eq(image_sync(&fixture->memory->base), -EDQUOT);
    ck_assert_uint_eq(fixture->memory->base.counts.errors, 2);
    fixture_destroy(fixture);
}
END_TEST

static int open_file(struct file_image_config config, struct image **image)
{
    struct failure failure;

    return file_image_open(path, &config, &(struct logger){0}, image, &failure);
}

static struct image *create_file(enum image_io io, uint64_t bytes)
{
    struct image *image = NULL;

    harness_scratch_path(path, sizeof path);
    ck_assert_int_eq(
        open_file((struct file_image_config){.io = io, .least_bytes = bytes, .create = true},
                  &image),
        0);
    return image;
}

static off_t file_size(void)
{
    struct stat status;

    return stat(path, &status) == 0 ? status.st_size : -1;
}

START_TEST(a_file_of_odd_size_keeps_it)
{
    struct image *const image = create_file(_i == 0 ? IMAGE_IO_AUTO : IMAGE_IO_BUFFERED, ODD_BYTES);

    check_round_trip(image);
    ck_assert_int_eq(file_size(), ODD_BYTES);
    image_abandon(image);
    ck_assert_int_eq(file_size(), -1);
}
END_TEST

START_TEST(a_file_cut_short_by_another_gives_an_error)
{
    struct image *const image = create_file(IMAGE_IO_AUTO, 3 * PAGE_BYTES);

    ck_assert_int_eq(truncate(path, PAGE_BYTES), 0);
    ck_assert_int_eq(transfer_all(image, IO_READ), -EIO);
    image_abandon(image);
}
END_TEST

START_TEST(growing_is_undone_and_waits_for_the_lock)
{
    const struct file_image_config larger = {.least_bytes = MIB};
    struct image *image = create_file(IMAGE_IO_AUTO, PAGE_BYTES);
    struct image *second = NULL;

    ck_assert_int_eq(open_file(larger, &second), -EBUSY);
    ck_assert_int_eq(file_size(), PAGE_BYTES);
    image_close(image);
    ck_assert_int_eq(open_file(larger, &image), 0);
    ck_assert_int_eq(file_size(), MIB);
    image_abandon(image);
    ck_assert_int_eq(file_size(), PAGE_BYTES);
    unlink(path);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("image");

    tcase_add_test(tests, short_transfers_are_finished_and_the_last_page_is_cut);
    tcase_add_test(tests, an_image_that_cannot_zero_gets_zeros_written);
    tcase_add_test(tests, errors_are_returned_and_counted);
    tcase_add_loop_test(tests, a_file_of_odd_size_keeps_it, 0, 2);
    tcase_add_test(tests, a_file_cut_short_by_another_gives_an_error);
    tcase_add_test(tests, growing_is_undone_and_waits_for_the_lock);
    return harness_run();
}
