/* Writes of part of a page that is not cached. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "support/fixture.h"

#define START 100
#define LENGTH_WRITTEN 700
#define VALUE 0xee

static int write_part(struct fixture *fixture, page_id page)
{
    uint8_t data[LENGTH_WRITTEN];

    memset(data, VALUE, sizeof data);

    const ssize_t stored =
        fixture_write(fixture->volume, page * PAGE_BYTES + START, data, sizeof data);
    return stored < 0 ? (int)stored : 0;
}

static void assert_patched(const uint8_t *data, uint8_t rest)
{
    for (size_t i = 0; i < PAGE_BYTES; i++) {
        REQUIRE(data[i] == (i >= START && i < START + LENGTH_WRITTEN ? VALUE : rest), "byte %zu",
                i);
    }
}

static int read_patched(struct fixture *fixture, page_id page)
{
    uint8_t data[BC_PAGE_SIZE];
    const ssize_t result = fixture_read(fixture->volume, page * PAGE_BYTES, sizeof data, data);

    if (result < 0) {
        return (int)result;
    }
    assert_patched(data, fixture_byte(page));
    return 0;
}

static void assert_stored(const struct fixture *fixture, page_id page)
{
    assert_patched(fixture->memory->data + page * PAGE_BYTES, fixture_byte(page));
}

/* Page 7 has a patch, and cannot be read. */
static struct fixture *with_bad_page(void)
{
    struct fixture *const fixture = fixture_cleaning(256, 64);

    fixture->bad_page = 7;
    fixture->fail[IO_READ] = -EIO;
    ck_assert_int_eq(write_part(fixture, 7), 0);
    ck_assert_int_eq(task_sync(fixture, 0), -EIO);
    return fixture;
}

START_TEST(it_returns_at_once_and_a_read_and_a_sync_wait_for_the_rest)
{
    struct fixture *const fixture = fixture_cleaning(256, 64);
    struct task tasks[3];

    fixture->hold[IO_READ] = true;
    task_start(&tasks[0], write_part, fixture, 7);
    ck_assert(task_gets_through(&tasks[0]));
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 1);
    task_start(&tasks[1], read_patched, fixture, 7);
    task_start(&tasks[2], task_sync, fixture, 0);
    ck_assert(!task_gets_through(&tasks[1]) && !task_gets_through(&tasks[2]));
    fixture->hold[IO_READ] = false;
    for (int i = 0; i < COUNT(tasks); i++) {
        ck_assert_int_eq(task_finish(&tasks[i]), 0);
    }
    assert_stored(fixture, 7);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_failed_fetch_keeps_the_bytes_until_it_succeeds)
{
    struct fixture *const fixture = with_bad_page();

    ck_assert_int_eq(read_patched(fixture, 7), -EIO);
    for (page_id page = 20; page < 200; page++) {
        ck_assert_int_eq(write_part(fixture, page), 0);
    }
    ck_assert_int_eq(task_sync(fixture, 0), -EIO);
    assert_stored(fixture, 199);
    fixture->fail[IO_READ] = 0;
    ck_assert_int_eq(task_sync(fixture, 0), 0);
    assert_stored(fixture, 7);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(replacing_the_page_ends_the_errors)
{
    struct fixture *const fixture = with_bad_page();

    ck_assert_int_eq(_i == 0
                         ? fixture_put(fixture, 7, 0)
                         : fixture_serve(fixture->volume, REQUEST_ZERO, 7 * PAGE_BYTES, PAGE_BYTES),
                     0);
    ck_assert_int_eq(task_sync(fixture, 0), 0);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 0);
    ck_assert_uint_eq(fixture->memory->data[7 * PAGE_BYTES + START], 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(while_reads_fail_such_a_write_waits_and_gets_the_error)
{
    struct fixture *const fixture = with_bad_page();

    fixture->bad_page = INVALID_PAGE;
    ck_assert_int_eq(write_part(fixture, 30), -EIO);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 1);
    fixture_destroy(fixture);
}
END_TEST

static void note_range(void *context, uint64_t offset, uint64_t length)
{
    ck_assert_uint_eq(length, PAGE_BYTES);
    *(uint64_t *)context = offset;
}

START_TEST(one_that_cannot_be_completed_is_listed_and_is_no_hole)
{
    struct fixture *const fixture = with_bad_page();
    uint64_t offset = 0;

    pool_list_unwritten(fixture->pool, note_range, &offset);
    ck_assert_uint_eq(offset, 7 * PAGE_BYTES);
    ck_assert_int_eq(pool_seek(fixture->pool, IO_SEEK_HOLE, &offset, NEW_DEADLINE), 0);
    ck_assert_uint_eq(offset, 256 * PAGE_BYTES);
    fixture_destroy(fixture);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("patches");

    tcase_add_test(tests, it_returns_at_once_and_a_read_and_a_sync_wait_for_the_rest);
    tcase_add_test(tests, a_failed_fetch_keeps_the_bytes_until_it_succeeds);
    tcase_add_loop_test(tests, replacing_the_page_ends_the_errors, 0, 2);
    tcase_add_test(tests, while_reads_fail_such_a_write_waits_and_gets_the_error);
    tcase_add_test(tests, one_that_cannot_be_completed_is_listed_and_is_no_hole);
    return harness_run();
}
