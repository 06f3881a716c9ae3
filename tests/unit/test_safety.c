/* The rules that keep data safe, each in the interleaving that would break it. */
#include "config.h"

#include <errno.h>

#include "support/fixture.h"

static struct fixture *fixture;

static void set_up(void)
{
    fixture = fixture_plain(1024, 4);
}

static void tear_down(void)
{
    fixture_destroy(fixture);
}

static void put(page_id page, uint8_t value)
{
    ck_assert_int_eq(fixture_put(fixture, page, value), 0);
}

static void evict_everything(void)
{
    for (page_id page = 100; page < 116; page += 2) {
        ck_assert_int_eq(fixture_get(fixture, page), fixture_byte(page));
    }
}

/* Starts a task, and returns once its I/O of this kind is held up. */
static void start_held(struct task *task, int (*call)(struct fixture *, page_id), page_id page,
                       enum io_kind kind)
{
    const int before = fixture->waiting;

    fixture->hold[kind] = true;
    task_start(task, call, fixture, page);
    AWAIT(fixture->waiting > before);
}

static int task_zero(struct fixture *own, page_id page)
{
    return pool_zero(own->pool, IO_ZERO, page, 2, NEW_DEADLINE);
}

START_TEST(concurrent_misses_share_one_read_and_hold_up_no_hit)
{
    struct task first;
    struct task second;

    ck_assert_int_eq(fixture_get(fixture, 9), fixture_byte(9));
    start_held(&first, task_get, 0, IO_READ);
    task_start(&second, task_get, fixture, 0);
    AWAIT(fixture_stats(fixture).misses == 3);
    ck_assert_int_eq(fixture_get(fixture, 9), fixture_byte(9));
    put(7, 0xee);
    fixture->hold[IO_READ] = false;
    ck_assert_int_eq(task_finish(&first), fixture_byte(0));
    ck_assert_int_eq(task_finish(&second), fixture_byte(0));
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 2);
}
END_TEST

START_TEST(a_failed_read_wakes_all_waiters_and_leaves_nothing_cached)
{
    struct task first;
    struct task second;

    fixture->fail[IO_READ] = -ENODATA;
    start_held(&first, task_get, 0, IO_READ);
    task_start(&second, task_get, fixture, 0);
    AWAIT(fixture_stats(fixture).misses == 2);
    fixture->hold[IO_READ] = false;
    ck_assert_int_eq(task_finish(&first), -EIO);
    ck_assert_int_eq(task_finish(&second), -EIO);
    ck_assert_uint_eq(fixture_stats(fixture).resident_pages, 0);
    fixture->fail[IO_READ] = 0;
    ck_assert_int_eq(fixture_get(fixture, 0), fixture_byte(0));
}
END_TEST

START_TEST(a_change_during_a_write_keeps_the_page_dirty)
{
    struct task syncer;

    put(0, 0xaa);
    start_held(&syncer, task_sync, 0, IO_WRITE);
    put(0, 0xbb);
    fixture->hold[IO_WRITE] = false;
    ck_assert_int_eq(task_finish(&syncer), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xaa);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 1);
    evict_everything();
    ck_assert_int_eq(fixture_get(fixture, 0), 0xbb);
}
END_TEST

START_TEST(a_victim_that_is_used_during_its_write_stays)
{
    struct task miss;

    for (page_id page = 0; page < 8; page += 2) {
        put(page, 0xaa);
    }
    start_held(&miss, task_get, 50, IO_WRITE);
    ck_assert_int_eq(fixture_get(fixture, 0), 0xaa);
    fixture->hold[IO_WRITE] = false;
    ck_assert_int_eq(task_finish(&miss), fixture_byte(50));
    ck_assert_int_eq(fixture_get(fixture, 0), 0xaa);
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 1);
}
END_TEST

START_TEST(a_sync_includes_writes_in_flight_and_changes_made_during_them)
{
    struct task first;
    struct task second;

    put(0, 0xaa);
    start_held(&first, task_sync, 0, IO_WRITE);
    if (_i == 1) {
        put(0, 0xbb);
    }
    task_start(&second, task_sync, fixture, 0);
    ck_assert(!task_gets_through(&second));
    fixture->hold[IO_WRITE] = false;
    ck_assert_int_eq(task_finish(&second), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), _i == 1 ? 0xbb : 0xaa);
    ck_assert_int_eq(task_finish(&first), 0);
    ck_assert_int_eq(fixture->events[fixture->event_count - 1].kind, IO_SYNC);
}
END_TEST

START_TEST(a_sync_goes_in_offset_order_past_errors_and_then_syncs_the_image)
{
    struct pool_config config = pool_default_config();
    static const page_id pages[] = {900, 20, 500, 7};

    tear_down();
    fixture = fixture_create(1024 * PAGE_BYTES);
    fixture->io_depth = 1;
    fixture_add_pool(fixture, &config, 0);
    for (int i = 0; i < COUNT(pages); i++) {
        put(pages[i], 0xaa);
    }
    fixture->bad_page = 20;
    fixture->fail[IO_WRITE] = -EDQUOT;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EDQUOT);
    ck_assert_uint_eq(fixture->events[0].page, 7);
    ck_assert_uint_eq(fixture->events[1].page, 20);
    ck_assert_uint_eq(fixture->events[2].page, 500);
    ck_assert_uint_eq(fixture_stored(fixture, 900), 0xaa);
    ck_assert_uint_eq(fixture_stats(fixture).image_syncs, 1);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EDQUOT);
}
END_TEST

START_TEST(a_failed_write_is_tried_again_unasked)
{
    put(0, 0xaa);
    fixture->fail[IO_WRITE] = -ENOSPC;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -ENOSPC);
    evict_everything();
    ck_assert_int_eq(fixture_get(fixture, 0), 0xaa);
    AWAIT(fixture_stats(fixture).io_errors > 3);
    fixture->fail[IO_WRITE] = 0;
    AWAIT(fixture_stats(fixture).dirty_pages == 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xaa);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
}
END_TEST

START_TEST(the_first_sync_covers_what_an_earlier_user_of_the_image_left)
{
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stats(fixture).image_syncs, 1);
}
END_TEST

#define ENDLESS 100

/* The page changes during each write of it, so that it is never clean. */
static int change_again(struct memory_image *image, enum io_kind kind, uint64_t offset,
                        uint64_t length)
{
    static _Atomic int writes;

    (void)image;
    (void)length;
    return kind == IO_WRITE && ++writes < ENDLESS ? fixture_put(fixture, offset / PAGE_BYTES, 0xbb)
                                                  : 0;
}

START_TEST(a_sync_ends_even_if_writers_never_stop)
{
    put(0, 0xaa);
    fixture->memory->before = change_again;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xaa);
    ck_assert_uint_eq(fixture_stats(fixture).image_writes, 1);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 1);
}
END_TEST

START_TEST(after_a_failed_sync_the_pages_still_held_are_written_again)
{
    put(0, 0xaa);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    put(2, 0xbb);
    fixture->fail[IO_SYNC] = -EIO;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EIO);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 1);
    fixture->memory->data[2 * PAGE_BYTES] = 0;
    fixture->fail[IO_SYNC] = 0;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 2), 0xbb);
}
END_TEST

START_TEST(after_a_failed_sync_over_an_evicted_or_zeroed_page_every_sync_fails)
{
    put(0, 0xaa);
    if (_i == 0) {
        evict_everything();
    } else {
        ck_assert_int_eq(task_zero(fixture, 0), 0);
    }
    fixture->fail[IO_SYNC] = -EREMOTEIO;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EREMOTEIO);
    fixture->fail[IO_SYNC] = 0;
    put(2, 0xbb);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EREMOTEIO);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EREMOTEIO);
    ck_assert_uint_eq(fixture_stored(fixture, 2), 0xbb);
}
END_TEST

START_TEST(a_sync_that_waited_behind_a_failed_one_fails_too)
{
    struct task first;
    struct task second;

    put(0, 0xaa);
    fixture->fail[IO_SYNC] = -EIO;
    start_held(&first, task_sync, 0, IO_SYNC);
    put(2, 0xbb);
    task_start(&second, task_sync, fixture, 0);
    AWAIT(fixture_stats(fixture).dirty_pages == 0);
    fixture->hold[IO_SYNC] = false;
    ck_assert_int_eq(task_finish(&first), -EIO);
    ck_assert_int_eq(task_finish(&second), -EIO);
    ck_assert_uint_eq(fixture_stats(fixture).io_errors, 1);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 2);
}
END_TEST

START_TEST(zeroing_waits_for_reads_and_writes_in_flight)
{
    const enum io_kind kind = _i == 0 ? IO_READ : IO_WRITE;
    struct task earlier;
    struct task zeroer;

    put(1, 0xaa);
    start_held(&earlier, kind == IO_READ ? task_get : task_sync, 0, kind);
    task_start(&zeroer, task_zero, fixture, 0);
    ck_assert(!task_gets_through(&zeroer));
    fixture->hold[kind] = false;
    ck_assert_int_eq(task_finish(&earlier), kind == IO_READ ? fixture_byte(0) : 0);
    ck_assert_int_eq(task_finish(&zeroer), 0);
    ck_assert_int_eq(fixture_get(fixture, 0), 0);
    ck_assert_int_eq(fixture_get(fixture, 1), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 1), 0);
}
END_TEST

START_TEST(requests_wait_for_a_zeroing_of_their_own_range_only)
{
    struct task zeroer;
    struct task reader;
    struct task writer;

    start_held(&zeroer, task_zero, 0, IO_ZERO);
    task_start(&reader, task_get, fixture, 0);
    task_start(&writer, task_put, fixture, 1);
    ck_assert_int_eq(fixture_get(fixture, 2), fixture_byte(2));
    ck_assert(!task_gets_through(&reader));
    fixture->hold[IO_ZERO] = false;
    ck_assert_int_eq(task_finish(&zeroer), 0);
    ck_assert_int_eq(task_finish(&reader), 0);
    ck_assert_int_eq(task_finish(&writer), 0);
    ck_assert_int_eq(fixture_get(fixture, 1), 0xee);
}
END_TEST

START_TEST(a_failed_zeroing_drops_nothing_and_a_good_one_is_synced)
{
    put(0, 0xaa);
    fixture->fail[IO_ZERO] = -EIO;
    ck_assert_int_eq(task_zero(fixture, 0), -EIO);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xaa);
    fixture->fail[IO_ZERO] = 0;
    ck_assert_int_eq(task_zero(fixture, 0), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stats(fixture).image_syncs, 2);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("safety");

    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, concurrent_misses_share_one_read_and_hold_up_no_hit);
    tcase_add_test(tests, a_failed_read_wakes_all_waiters_and_leaves_nothing_cached);
    tcase_add_test(tests, a_change_during_a_write_keeps_the_page_dirty);
    tcase_add_test(tests, a_victim_that_is_used_during_its_write_stays);
    tcase_add_loop_test(tests, a_sync_includes_writes_in_flight_and_changes_made_during_them, 0, 2);
    tcase_add_test(tests, a_sync_goes_in_offset_order_past_errors_and_then_syncs_the_image);
    tcase_add_test(tests, a_failed_write_is_tried_again_unasked);
    tcase_add_test(tests, the_first_sync_covers_what_an_earlier_user_of_the_image_left);
    tcase_add_test(tests, a_sync_ends_even_if_writers_never_stop);
    tcase_add_test(tests, after_a_failed_sync_the_pages_still_held_are_written_again);
    tcase_add_loop_test(tests, after_a_failed_sync_over_an_evicted_or_zeroed_page_every_sync_fails,
                        0, 2);
    tcase_add_test(tests, a_sync_that_waited_behind_a_failed_one_fails_too);
    tcase_add_loop_test(tests, zeroing_waits_for_reads_and_writes_in_flight, 0, 2);
    tcase_add_test(tests, requests_wait_for_a_zeroing_of_their_own_range_only);
    tcase_add_test(tests, a_failed_zeroing_drops_nothing_and_a_good_one_is_synced);
    return harness_run();
}
