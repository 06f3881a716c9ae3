/* Wired pages, which users call pinned. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>

#include "support/fixture.h"

#define PAGES 2048
#define OTHER_OWNER UINT64_MAX

static struct fixture *wiring_fixture(uint32_t frames, int policy, uint32_t dirty_ratio)
{
    struct fixture *const fixture = fixture_create(PAGES * PAGE_BYTES);
    struct pool_config config = fixture_cleaning_config(frames);

    config.max_frames = PAGES;
    config.policy = policy_find(policy_names()[policy]);
    config.dirty_ratio = dirty_ratio;
    fixture_add_pool(fixture, &config, 0);
    return fixture;
}

/* Uses other pages, often enough to displace whatever any policy is free to give up. */
static void churn(const struct fixture *fixture)
{
    const uint64_t frames = fixture_stats(fixture).frames;

    ck_assert_int_eq(
        fixture_serve(fixture->volume, REQUEST_WARM, 1000 * PAGE_BYTES, 3 * frames * PAGE_BYTES),
        0);
    for (page_id first = 1000; first < 1000 + 3 * frames; first += frames / 4) {
        for (int turn = 0; turn < 3; turn++) {
            fixture_read_range(fixture, first, frames / 4);
        }
        pool_prefetch(fixture->pool, first + 500, frames);
    }
    pool_check(fixture->pool);
}

static uint64_t count_held(const struct fixture *fixture, page_id first, uint64_t count)
{
    uint64_t held = 0;

    for (page_id page = first; page < first + count; page++) {
        held += pool_holds(fixture->pool, page);
    }
    return held;
}

START_TEST(wired_pages_stay_until_they_are_unwired)
{
    struct fixture *const fixture = wiring_fixture(64, _i, 50);

    /* One is dirty, some were read ahead, and the others are missing. */
    ck_assert_int_eq(fixture_put(fixture, 3, fixture_byte(3)), 0);
    pool_prefetch(fixture->pool, 10, 4);
    ck_assert_int_eq(fixture_wire(fixture, 0, 32), 0);
    churn(fixture);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 32), 0);

    pool_unwire(fixture->pool, 8, 16);
    ck_assert_uint_eq(count_held(fixture, 0, 32), 32);
    churn(fixture);
    ck_assert_uint_eq(count_held(fixture, 8, 16), 0);
    ck_assert_uint_eq(count_held(fixture, 0, 32), 16);
    ck_assert_uint_eq(fixture_stats(fixture).pinned_pages, 16);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_page_counts_once_against_half_of_the_pool)
{
    struct fixture *const fixture = wiring_fixture(65, 0, 50);
    struct wire_request request = {.first = 10, .count = 23};

    ck_assert_int_eq(fixture_wire(fixture, 0, 20), 0);
    ck_assert_int_eq(pool_wire(fixture->pool, &request, NEW_DEADLINE), -E2BIG);
    ck_assert_uint_eq(request.needed, 33);
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 20);
    ck_assert_int_eq(fixture_wire(fixture, 10, 22), 0);
    ck_assert_int_eq(fixture_wire(fixture, 0, 32), 0);
    ck_assert_uint_eq(fixture_stats(fixture).pinned_pages, 32);
    pool_unwire(fixture->pool, 0, ALL_PAGES);
    ck_assert_uint_eq(pool_wired_pages(fixture->pool), 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_failed_wiring_takes_back_only_its_own)
{
    struct fixture *const fixture = wiring_fixture(1024, 0, 50);

    ck_assert_int_eq(fixture_wire(fixture, 5, 5), 0);
    fixture_read_range(fixture, 900, 1); /* after a miss, it loads in small rounds */
    fixture->bad_page = 400;
    fixture->fail[IO_READ] = -EIO;
    ck_assert_int_eq(fixture_wire(fixture, 0, 500), -EIO);
    ck_assert_uint_eq(pool_wired_pages(fixture->pool), 5);
    ck_assert_uint_eq(fixture_stats(fixture).pinned_pages, 5);
    pool_check(fixture->pool);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(wirings_that_overlap_end_independently)
{
    struct fixture *const fixture = wiring_fixture(64, 0, 50);
    struct wire_request other = {.owner = OTHER_OWNER, .first = 0, .count = 20};

    ck_assert_int_eq(pool_wire(fixture->pool, &other, NEW_DEADLINE), -EINPROGRESS);
    ck_assert_uint_eq(other.left + fixture_stats(fixture).pinned_pages, 0);
    ck_assert_int_eq(fixture_wire(fixture, 100, 13), -E2BIG);
    ck_assert_int_eq(fixture_wire(fixture, 10, 20), 0);
    pool_unwire(fixture->pool, 0, 15);
    churn(fixture);
    ck_assert_uint_eq(count_held(fixture, 0, 30), 30);

    pool_abandon_wiring(fixture->pool, OTHER_OWNER);
    churn(fixture);
    ck_assert_uint_eq(count_held(fixture, 0, 15), 0);
    ck_assert_uint_eq(count_held(fixture, 15, 15), 15);
    fixture_destroy(fixture);
}
END_TEST

static int task_wire(struct fixture *fixture, page_id first)
{
    return fixture_wire(fixture, first, 10);
}

START_TEST(a_wiring_fails_if_another_has_taken_its_room)
{
    struct fixture *const fixture = wiring_fixture(64, 0, 50);
    struct task slow;

    fixture_read_range(fixture, 0, 30);
    fixture->hold[IO_READ] = true;
    task_start(&slow, task_wire, fixture, 100);
    AWAIT(fixture->waiting > 0);
    ck_assert_int_eq(fixture_wire(fixture, 0, 30), 0);
    fixture->hold[IO_READ] = false;
    ck_assert_int_eq(task_finish(&slow), -E2BIG);
    ck_assert_uint_eq(pool_wired_pages(fixture->pool), 30);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(zeroing_keeps_wired_pages_and_clears_them)
{
    struct fixture *const fixture = wiring_fixture(64, 0, 50);

    ck_assert_int_eq(fixture_wire(fixture, 0, 8), 0);
    ck_assert_int_eq(fixture_put(fixture, 2, 0xee), 0);
    fixture->fail[IO_WRITE] = -EIO;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EIO);
    ck_assert_int_eq(fixture_put(fixture, 3, 0xee), 0);
    ck_assert_int_eq(fixture_serve(fixture->volume, REQUEST_DISCARD, PAGE_BYTES, 9 * PAGE_BYTES),
                     0);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 0);
    churn(fixture);

    const uint64_t misses = fixture_stats(fixture).misses;
    for (page_id page = 0; page < 8; page++) {
        ck_assert_int_eq(fixture_get(fixture, page), page == 0 ? fixture_byte(0) : 0);
    }
    ck_assert_uint_eq(fixture_stats(fixture).misses, misses);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(retuning_keeps_wired_pages_or_is_refused)
{
    struct fixture *const fixture = wiring_fixture(256, _i, 50);
    struct pool_config config = pool_read_config(fixture->pool);

    fixture_read_range(fixture, 1000, 230); /* so that they get the last frames, and have to move */
    ck_assert_int_eq(fixture_wire(fixture, 0, 16), 0);
    ck_assert_int_eq(fixture_put(fixture, 15, 0xee), 0);
    config.policy = policy_find(policy_names()[(_i + 1) % policy_count()]);
    config.frames = 31;
    ck_assert_int_eq(pool_retune(fixture->pool, &config), -E2BIG);
    ck_assert_ptr_ne(pool_read_config(fixture->pool).policy, config.policy);
    for (config.frames = 32; config.frames <= 128; config.frames *= 4) {
        ck_assert_int_eq(pool_retune(fixture->pool, &config), 0);
        churn(fixture);
        ck_assert_uint_eq(fixture_read_range(fixture, 0, 15), 0);
    }
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 15), 0xee);
    ck_assert_uint_eq(fixture_stats(fixture).pinned_pages, 16);
    fixture_destroy(fixture);
}
END_TEST

/* With a dirty_ratio of 50, reads must keep their frames. With 100 they must fail, and not hang. */
START_TEST(an_image_that_takes_no_writes_leaves_reads_their_share)
{
    struct fixture *const fixture = wiring_fixture(16, 0, 50 * _i);
    page_id written = 0;

    ck_assert_int_eq(fixture_wire(fixture, 0, 8), 0);
    fixture->fail[IO_WRITE] = -ENOSPC;
    while (fixture_put(fixture, 100 + written, 0xee) == 0) {
        written++;
    }
    ck_assert_uint_eq(written, 4 * (page_id)_i);
    ck_assert_int_eq(fixture_get(fixture, 500), _i == 1 ? fixture_byte(500) : -ENOSPC);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 8), 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(wired_pages_rank_first)
{
    struct fixture *const fixture = wiring_fixture(64, _i, 50);
    uint32_t count = 0;

    ck_assert_int_eq(fixture_wire(fixture, 0, 8), 0);
    churn(fixture);

    page_id *const pages = pool_rank_pages(fixture->pool, &count);
    ck_assert_uint_gt(count, 32);
    for (uint32_t i = 0; i < count; i++) {
        REQUIRE((pages[i] < 8) == (i < 8), "page %" PRIu64 " has rank %u", pages[i], i);
    }
    free(pages);
    pool_destroy(fixture->pool); /* all that a ranked pool allows */
    fixture->pool = NULL;
    fixture_destroy(fixture);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("wire");

    tcase_add_loop_test(tests, wired_pages_stay_until_they_are_unwired, 0, policy_count());
    tcase_add_test(tests, a_page_counts_once_against_half_of_the_pool);
    tcase_add_test(tests, a_failed_wiring_takes_back_only_its_own);
    tcase_add_test(tests, wirings_that_overlap_end_independently);
    tcase_add_test(tests, a_wiring_fails_if_another_has_taken_its_room);
    tcase_add_test(tests, zeroing_keeps_wired_pages_and_clears_them);
    tcase_add_loop_test(tests, retuning_keeps_wired_pages_or_is_refused, 0, policy_count());
    tcase_add_loop_test(tests, an_image_that_takes_no_writes_leaves_reads_their_share, 1, 3);
    tcase_add_loop_test(tests, wired_pages_rank_first, 0, policy_count());
    return harness_run();
}
