/* Growing a volume that is in use, above all from a size that ends within a page. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "support/fixture.h"

#define LAST_PAGE 20
#define OLD_BYTES (LAST_PAGE * PAGE_BYTES + 1000)
#define NEW_BYTES (OLD_BYTES + 3 * PAGE_BYTES)
#define MOST_BYTES (OLD_BYTES + 60 * PAGE_BYTES)

static uint8_t model[MOST_BYTES];

/* What holds the image has data past its end, as a device has that somebody has enlarged. */
static struct fixture *growing_fixture(uint32_t frames)
{
    struct fixture *const fixture = fixture_create(OLD_BYTES);
    const struct pool_config config = fixture_cleaning_config(frames);
    struct random random = random_stream(0);

    random_fill(&random, model, sizeof model);
    memcpy(fixture->memory->data, model, sizeof model);
    fixture_add_pool(fixture, &config, MIB);
    return fixture;
}

static int grow(struct fixture *fixture, uint64_t bytes)
{
    struct failure failure;

    return volume_grow(fixture->volume, bytes, NEW_DEADLINE, &failure);
}

static void change(const struct fixture *fixture, uint64_t offset, uint32_t length)
{
    for (uint64_t at = offset; at < offset + length; at++) {
        model[at]++;
    }
    REQUIRE(fixture_write(fixture->volume, offset, model + offset, length) == length, "no write");
}

static void check_range(const struct fixture *fixture, uint64_t offset, uint32_t length)
{
    uint8_t *const data = malloc(length);

    REQUIRE(fixture_read(fixture->volume, offset, length, data) == length, "a read fails");
    REQUIRE(memcmp(data, model + offset, length) == 0, "%u bytes at %" PRIu64 " differ", length,
            offset);
    free(data);
}

static void finish(struct fixture *fixture, uint64_t bytes)
{
    ck_assert_uint_eq(volume_bytes(fixture->volume), bytes);
    check_range(fixture, 0, bytes);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_int_eq(memcmp(fixture->memory->data, model, sizeof model), 0);
    fixture_destroy(fixture);
}

enum {
    CACHED = 1,
    CHANGED = 2,
    WIRED = 4,
    ALL_STATES = 8
};

START_TEST(the_old_last_page_gets_the_rest_of_its_bytes)
{
    struct fixture *const fixture = growing_fixture(64);

    if ((_i & CACHED) != 0) {
        check_range(fixture, OLD_BYTES - 1, 1);
    }
    ck_assert_int_eq(fixture_wire(fixture, LAST_PAGE, (_i & WIRED) != 0), 0);
    if ((_i & CHANGED) != 0) {
        change(fixture, OLD_BYTES - 10, 10);
    }
    ck_assert_int_eq(grow(fixture, NEW_BYTES), 0);
    check_range(fixture, LAST_PAGE * PAGE_BYTES, PAGE_BYTES);
    ck_assert_uint_eq(fixture_stats(fixture).pinned_pages, (_i & WIRED) != 0);
    change(fixture, NEW_BYTES - 5000, 5000);
    finish(fixture, NEW_BYTES);
}
END_TEST

START_TEST(a_refused_growth_changes_nothing)
{
    struct fixture *const fixture = growing_fixture(64);

    ck_assert_int_eq(grow(fixture, OLD_BYTES - 1), -EINVAL);
    ck_assert_int_eq(grow(fixture, fixture->memory->capacity + 1), -ENOSPC);
    fixture->fail[_i == 0 ? IO_WRITE : IO_SYNC] = -EIO;
    change(fixture, LAST_PAGE * PAGE_BYTES, 1000);
    ck_assert_int_eq(grow(fixture, NEW_BYTES), -EIO);
    ck_assert_uint_eq(bc_pool_page_count(fixture->pool), LAST_PAGE + 1);
    fixture->fail[IO_WRITE] = fixture->fail[IO_SYNC] = 0;
    finish(fixture, OLD_BYTES);
}
END_TEST

START_TEST(a_last_page_that_cannot_be_read_again_loses_its_wires)
{
    struct fixture *const fixture = growing_fixture(64);
    struct wire_request under_way = {.owner = UINT64_MAX, .first = LAST_PAGE - 1, .count = 2};

    ck_assert_int_eq(fixture_wire(fixture, LAST_PAGE, 1), 0);
    ck_assert_int_eq(pool_wire(fixture->pool, &under_way, NEW_DEADLINE), -EINPROGRESS);
    fixture->fail[IO_READ] = -EIO;
    ck_assert_int_eq(grow(fixture, NEW_BYTES), 0);
    ck_assert_int_eq(fixture_get(fixture, LAST_PAGE), -EIO);
    ck_assert_uint_eq(fixture_stats(fixture).pinned_pages, 0);
    pool_check(fixture->pool);

    fixture->fail[IO_READ] = 0;
    ck_assert_int_eq(pool_wire(fixture->pool, &under_way, NEW_DEADLINE), -EINPROGRESS);
    ck_assert_int_eq(pool_wire(fixture->pool, &under_way, NEW_DEADLINE), 0);
    ck_assert_uint_eq(fixture_stats(fixture).pinned_pages, 2);
    finish(fixture, NEW_BYTES);
}
END_TEST

static int task_zero_to_the_end(struct fixture *fixture, page_id first)
{
    return fixture_serve(fixture->volume, REQUEST_ZERO, first * PAGE_BYTES,
                         OLD_BYTES - first * PAGE_BYTES);
}

static int task_zero_one(struct fixture *fixture, page_id page)
{
    return fixture_serve(fixture->volume, REQUEST_ZERO, page * PAGE_BYTES, PAGE_BYTES);
}

/* It arrives at the old size, and waits behind the growth, which waits behind another zeroing. */
START_TEST(a_zeroing_up_to_the_old_end_stops_there)
{
    struct fixture *const fixture = growing_fixture(64);
    struct task tasks[3];

    fixture->hold[IO_ZERO] = true;
    task_start(&tasks[0], task_zero_one, fixture, 0);
    AWAIT(fixture->waiting > 0);
    task_start(&tasks[1], grow, fixture, NEW_BYTES);
    ck_assert(!task_gets_through(&tasks[1]));
    task_start(&tasks[2], task_zero_to_the_end, fixture, LAST_PAGE - 1);
    ck_assert(!task_gets_through(&tasks[2]));
    fixture->hold[IO_ZERO] = false;
    for (int i = 0; i < COUNT(tasks); i++) {
        ck_assert_int_eq(task_finish(&tasks[i]), 0);
    }
    memset(model, 0, PAGE_BYTES);
    memset(model + (LAST_PAGE - 1) * PAGE_BYTES, 0, PAGE_BYTES + 1000);
    finish(fixture, NEW_BYTES);
}
END_TEST

START_TEST(overwriting_the_last_page_keeps_nothing_of_its_frames_past)
{
    struct fixture *const fixture = growing_fixture(1);
    static const uint8_t zeros[PAGE_BYTES - 1000];
    BC_READ_GUARD(guard);

    check_range(fixture, 0, PAGE_BYTES);
    change(fixture, LAST_PAGE * PAGE_BYTES, 1000);
    ck_assert_int_eq(bc_read_guard_fetch(&guard, fixture->pool, LAST_PAGE), 0);
    ck_assert_int_eq(memcmp(guard.data + 1000, zeros, sizeof zeros), 0);
    bc_read_guard_drop(&guard);
    finish(fixture, OLD_BYTES);
}
END_TEST

static _Atomic bool growing;
static _Atomic uint64_t steps;

/* Each request ends where the volume did a moment before. */
static int work_at_the_end(struct fixture *fixture, page_id stream)
{
    struct random random = random_stream(stream);

    for (; growing; steps++) {
        const uint64_t end = volume_bytes(fixture->volume);
        const uint64_t choice = random_below(&random, 4);
        const uint32_t length = random_below(&random, 2) == 0
                                    ? (end - 1) % PAGE_BYTES + 1
                                    : 1 + random_below(&random, 2 * PAGE_BYTES);

        if (choice == 0) {
            memset(model + end - length, 0, length);
            REQUIRE(fixture_serve(fixture->volume, REQUEST_DISCARD, end - length, length) == 0,
                    "a zeroing fails");
        } else {
            (choice == 1 ? change : check_range)(fixture, end - length, length);
        }
    }
    return 0;
}

START_TEST(the_end_acts_like_an_array_while_it_moves)
{
    struct fixture *const fixture = growing_fixture(4 << _i);
    struct random random = random_stream(_i);
    struct task worker;
    uint64_t bytes = OLD_BYTES;

    growing = true;
    task_start(&worker, work_at_the_end, fixture, 100 + _i);
    while (bytes < MOST_BYTES - PAGE_BYTES) {
        const uint64_t due = steps + 2;

        pool_unwire(fixture->pool, 0, ALL_PAGES);
        REQUIRE(fixture_wire(fixture, (bytes - 1) / PAGE_BYTES, random_below(&random, 2)) == 0,
                "no wire");
        bytes += 1 + random_below(&random, PAGE_BYTES / 2);
        REQUIRE(grow(fixture, bytes) == 0, "growing to %" PRIu64 " fails", bytes);
        pool_check(fixture->pool);
        AWAIT(steps >= due);
    }
    growing = false;
    task_finish(&worker);
    finish(fixture, bytes);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("grow");

    tcase_add_loop_test(tests, the_old_last_page_gets_the_rest_of_its_bytes, 0, ALL_STATES);
    tcase_add_loop_test(tests, a_refused_growth_changes_nothing, 0, 2);
    tcase_add_test(tests, a_last_page_that_cannot_be_read_again_loses_its_wires);
    tcase_add_test(tests, a_zeroing_up_to_the_old_end_stops_there);
    tcase_add_test(tests, overwriting_the_last_page_keeps_nothing_of_its_frames_past);
    tcase_add_loop_test(tests, the_end_acts_like_an_array_while_it_moves, 0, 4);
    return harness_run();
}
