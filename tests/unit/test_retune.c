/* Changing the size and policy of a pool that is in use, and warming it. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/hash_table.h"
#include "base/monotonic.h"
#include "support/fixture.h"

#define PAGES 2048
#define WORKERS 3
#define PAGES_EACH 100

static const struct policy *nth_policy(int index)
{
    return policy_find(policy_names()[index % policy_count()]);
}

static struct fixture *growable_fixture(uint32_t frames, int policy)
{
    struct fixture *const fixture = fixture_create(PAGES * PAGE_BYTES);
    struct pool_config config = fixture_cleaning_config(frames);

    config.max_frames = PAGES;
    config.policy = nth_policy(policy);
    config.estimate_curve = true;
    fixture_add_pool(fixture, &config, 0);
    return fixture;
}

START_TEST(a_new_policy_keeps_every_page)
{
    struct fixture *const fixture = growable_fixture(256, _i / policy_count());
    struct pool_config config = pool_read_config(fixture->pool);

    fixture_read_range(fixture, 0, 256);
    config.policy = nth_policy(_i);
    config.k = 3;
    ck_assert_int_eq(pool_retune(fixture->pool, &config), 0);
    ck_assert_ptr_eq(pool_read_config(fixture->pool).policy, config.policy);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 256), 0);
    /* All frames are still there to be evicted. */
    ck_assert_uint_eq(fixture_read_range(fixture, 1000, 1000), 1000);
    ck_assert_uint_eq(fixture_stats(fixture).resident_pages, 256);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(growing_keeps_every_page_and_makes_room)
{
    struct fixture *const fixture = growable_fixture(16, _i);

    fixture_read_range(fixture, 0, 16);
    ck_assert_int_eq(fixture_resize(fixture, 1024), 0);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 1024), 1024 - 16);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 1024), 0);
    ck_assert_int_eq(fixture_resize(fixture, PAGES + 1), -ENOMEM);
    ck_assert_uint_eq(fixture_stats(fixture).frames, 1024);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(shrinking_keeps_the_hot_and_the_dirty_pages)
{
    struct fixture *const fixture = growable_fixture(1024, _i);

    /* In the last frames, so that they have to move. */
    fixture_read_range(fixture, 1000, 900);
    for (page_id page = 100; page < 110; page++) {
        ck_assert_int_eq(fixture_put(fixture, page * 2, 0xee), 0);
    }
    for (int round = 0; round < 3; round++) {
        fixture_read_range(fixture, 0, 40);
    }
    ck_assert_int_eq(fixture_resize(fixture, 128), 0);
    ck_assert_uint_eq(fixture_stats(fixture).resident_pages, 128);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 10);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 40), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    for (page_id page = 100; page < 110; page++) {
        ck_assert_uint_eq(fixture_stored(fixture, page * 2), 0xee);
    }
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_pool_whose_pages_cannot_be_written_does_not_shrink)
{
    struct fixture *const fixture = growable_fixture(1024, 0);

    for (page_id page = 0; page < 200; page++) {
        ck_assert_int_eq(fixture_put(fixture, page, 0xee), 0);
    }
    fixture->fail[IO_WRITE] = -ENOSPC;
    ck_assert_int_eq(fixture_resize(fixture, 16), -ENOSPC);
    ck_assert_uint_eq(fixture_stats(fixture).frames, 1024);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 200);
    ck_assert_int_eq(fixture_put(fixture, 300, 0xee), 0); /* the dirty limit is the old one again */
    fixture->fail[IO_WRITE] = 0;
    ck_assert_int_eq(fixture_resize(fixture, 16), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    for (page_id page = 0; page < 200; page++) {
        REQUIRE(fixture_stored(fixture, page) == 0xee, "page %" PRIu64 " is lost", page);
    }
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_shrinking_that_fails_fails_no_writer)
{
    struct fixture *const fixture = growable_fixture(1024, 0);
    struct task shrinker;
    struct task writer;

    fixture->fail[IO_WRITE] = -ENOSPC;
    for (page_id page = 0; page < 100; page++) {
        ck_assert_int_eq(fixture_put(fixture, 2 * page, 0xee), 0);
    }
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -ENOSPC);
    fixture->hold[IO_WRITE] = true;
    task_start(&shrinker, fixture_resize, fixture, 16);
    ck_assert(!task_gets_through(&shrinker));
    task_start(&writer, task_put, fixture, 300);
    ck_assert(!task_gets_through(&writer));
    fixture->hold[IO_WRITE] = false;
    ck_assert_int_eq(task_finish(&shrinker), -ENOSPC);
    ck_assert_int_eq(task_finish(&writer), 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(shrinking_waits_for_a_read_in_flight)
{
    struct fixture *const fixture = growable_fixture(256, 0);
    struct task reader;
    struct task shrinker;

    fixture_read_range(fixture, 0, 200);
    fixture->hold[IO_READ] = true;
    task_start(&reader, task_get, fixture, 777);
    AWAIT(fixture->waiting == 1);
    task_start(&shrinker, fixture_resize, fixture, 16);
    ck_assert(!task_gets_through(&shrinker));
    fixture->hold[IO_READ] = false;
    ck_assert_int_eq(task_finish(&reader), fixture_byte(777));
    ck_assert_int_eq(task_finish(&shrinker), 0);
    ck_assert_uint_eq(fixture_stats(fixture).resident_pages, 16);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_failed_sync_remembers_the_pages_that_shrinking_dropped)
{
    struct fixture *const fixture = growable_fixture(256, 0);

    for (page_id page = 0; page < 50; page++) {
        ck_assert_int_eq(fixture_put(fixture, page, 0xee), 0);
    }
    ck_assert_int_eq(fixture_resize(fixture, 16), 0);
    fixture->fail[IO_SYNC] = -EIO;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EIO);
    fixture->fail[IO_SYNC] = 0;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EIO);
    fixture_destroy(fixture);
}
END_TEST

static _Atomic bool retuning;
static uint8_t model[WORKERS * PAGES_EACH];

static int work(struct fixture *fixture, page_id first)
{
    struct random random = random_stream(first);

    while (retuning) {
        const page_id page = first + random_below(&random, PAGES_EACH);
        const uint64_t choice = random_below(&random, 100);

        if (choice < 40) {
            model[page] = random_next(&random);
            REQUIRE(fixture_put(fixture, page, model[page]) == 0, "a write fails");
        } else if (choice < 94) {
            REQUIRE(fixture_get(fixture, page) == model[page], "page %" PRIu64 " is wrong", page);
        } else if (choice < 96) {
            model[page] = 0;
            REQUIRE(pool_zero(fixture->pool, IO_DISCARD, page, 1, NEW_DEADLINE) == 0,
                    "a zeroing fails");
        } else if (choice < 98) {
            pool_prefetch(fixture->pool, page, 40);
        } else if (choice < 99) {
            REQUIRE(fixture_serve(fixture->volume, REQUEST_WARM, page * PAGE_BYTES,
                                  50 * PAGE_BYTES) == 0,
                    "warming");
        } else {
            REQUIRE(bc_pool_sync(fixture->pool) == 0, "a sync fails");
            REQUIRE(fixture_stored(fixture, page) == model[page], "a sync has left a page out");
        }
    }
    return 0;
}

START_TEST(nothing_is_lost_while_everything_keeps_changing)
{
    struct fixture *const fixture = growable_fixture(64, 0);
    struct random random = random_stream(PAGES);
    struct task workers[WORKERS];

    for (page_id page = 0; page < sizeof model; page++) {
        model[page] = fixture_byte(page);
    }
    retuning = true;
    for (int i = 0; i < WORKERS; i++) {
        task_start(&workers[i], work, fixture, (page_id)i * PAGES_EACH);
    }
    for (int step = 0; step < 100; step++) {
        struct pool_config config = pool_read_config(fixture->pool);
        const uint64_t due = fixture_stats(fixture).hits + fixture_stats(fixture).misses + 100;

        config.frames = 8 + random_below(&random, 8U << random_below(&random, 7));
        config.policy = nth_policy((int)random_below(&random, 100));
        config.k = 1 + random_below(&random, 4);
        config.dirty_ratio = 1 + random_below(&random, 100);
        config.dirty_expire = random_below(&random, 2) * MILLISECOND;
        /* No more than the smallest size allows, and among the pages that are being changed. */
        pool_unwire(fixture->pool, 0, ALL_PAGES);
        REQUIRE(fixture_wire(fixture, random_below(&random, sizeof model - 4), 4) == 0, "no wire");
        REQUIRE(pool_retune(fixture->pool, &config) == 0, "step %d fails", step);
        REQUIRE(fixture_stats(fixture).resident_pages <= config.frames, "too many pages");
        AWAIT(fixture_stats(fixture).hits + fixture_stats(fixture).misses >= due);
    }
    retuning = false;
    for (int i = 0; i < WORKERS; i++) {
        task_finish(&workers[i]);
    }
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    for (page_id page = 0; page < sizeof model; page++) {
        REQUIRE(fixture_stored(fixture, page) == model[page], "page %" PRIu64 " is lost", page);
    }
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_cleared_table_is_empty_and_fills_again)
{
    struct hash_table *const table = hash_table_create(HASH_TABLE_BUCKET_CAPACITY);
    uint32_t value = 0;

    for (uint64_t round = 0; round < 3; round++) {
        for (uint32_t key = 0; key < 20000; key++) {
            REQUIRE(!hash_table_find(table, key, &value), "key %u has stayed", key);
            REQUIRE(hash_table_insert(table, key, key + round) == 0, "key %u fails", key);
        }
        for (uint32_t key = 0; key < 20000; key++) {
            REQUIRE(hash_table_find(table, key, &value) && value == key + round, "key %u", key);
        }
        hash_table_clear(table);
        ck_assert_uint_eq(hash_table_global_depth(table), 0);
    }
    hash_table_destroy(table);
}
END_TEST

START_TEST(a_warmed_range_stays_in_a_full_pool)
{
    struct fixture *const fixture = growable_fixture(256, _i);

    fixture_read_range(fixture, 1000, 256);
    fixture_read_range(fixture, 1000, 256);
    ck_assert_int_eq(fixture_serve(fixture->volume, REQUEST_WARM, 0, 200 * PAGE_BYTES), 0);
    ck_assert_uint_eq(fixture_stats(fixture).warmed_pages, 200);
    ck_assert_uint_eq(fixture_stats(fixture).misses, 256);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 200), 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_whole_poolful_can_be_warmed)
{
    struct fixture *const fixture = growable_fixture(256, _i);
    struct random random = random_stream(0);

    for (int step = 0; step < 3000; step++) {
        fixture_read_range(fixture, 1000 + random_below(&random, 400), 1);
    }
    for (page_id page = 1500; page < 2000; page++) {
        fixture_read_range(fixture, page, 1);
    }
    pool_prefetch(fixture->pool, 500, 20);
    AWAIT(fixture_stats(fixture).pages_read == fixture_stats(fixture).misses + 20);
    ck_assert_int_eq(fixture_serve(fixture->volume, REQUEST_WARM, 0, 256 * PAGE_BYTES), 0);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 256), 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(warming_spare_frames_evicts_nothing)
{
    struct fixture *const fixture = growable_fixture(16, 0);
    page_id pages[10];

    for (int i = 0; i < COUNT(pages); i++) {
        pages[i] = 100 + i;
    }
    fixture_read_range(fixture, 0, 12);
    ck_assert_int_eq(pool_warm(fixture->pool, pages, COUNT(pages), WARM_SPARE_FRAMES, NEW_DEADLINE),
                     4);
    ck_assert_int_eq(pool_warm(fixture->pool, pages + 4, 6, WARM_SPARE_FRAMES, NEW_DEADLINE),
                     -ENOSPC);
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 12) + fixture_read_range(fixture, 100, 4), 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_failed_warming_caches_nothing)
{
    struct fixture *const fixture = growable_fixture(64, 0);

    fixture->fail[IO_READ] = -EIO;
    ck_assert_int_eq(fixture_serve(fixture->volume, REQUEST_WARM, 0, 20 * PAGE_BYTES), -EIO);
    AWAIT(fixture_stats(fixture).resident_pages == 0);
    fixture->fail[IO_READ] = 0;
    ck_assert_uint_eq(fixture_read_range(fixture, 0, 20), 20);
    fixture_destroy(fixture);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("retune");
    const int policies = policy_count();

    tcase_add_loop_test(tests, a_new_policy_keeps_every_page, 0, policies * policies);
    tcase_add_loop_test(tests, growing_keeps_every_page_and_makes_room, 0, policies);
    tcase_add_loop_test(tests, shrinking_keeps_the_hot_and_the_dirty_pages, 0, policies);
    tcase_add_test(tests, a_pool_whose_pages_cannot_be_written_does_not_shrink);
    tcase_add_test(tests, a_shrinking_that_fails_fails_no_writer);
    tcase_add_test(tests, shrinking_waits_for_a_read_in_flight);
    tcase_add_test(tests, a_failed_sync_remembers_the_pages_that_shrinking_dropped);
    tcase_add_test(tests, nothing_is_lost_while_everything_keeps_changing);
    tcase_add_test(tests, a_cleared_table_is_empty_and_fills_again);
    tcase_add_loop_test(tests, a_warmed_range_stays_in_a_full_pool, 0, policies);
    tcase_add_loop_test(tests, a_whole_poolful_can_be_warmed, 0, policies);
    tcase_add_test(tests, warming_spare_frames_evicts_nothing);
    tcase_add_test(tests, a_failed_warming_caches_nothing);
    return harness_run();
}
