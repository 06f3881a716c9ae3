/* Byte ranges, read-ahead and cleaning, by their counts. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/monotonic.h"
#include "base/wait.h"
#include "support/fixture.h"

static uint8_t data[MIB];

static void read_range(const struct fixture *fixture, page_id first, uint64_t pages, uint32_t size)
{
    for (uint64_t at = first * PAGE_BYTES; at < (first + pages) * PAGE_BYTES; at += size) {
        REQUIRE(fixture_read(fixture->volume, at, size, data) == size, "a read fails");
        REQUIRE(data[0] == fixture_byte(at / PAGE_BYTES) &&
                    data[size - 1] == fixture_byte((at + size - 1) / PAGE_BYTES),
                "a read is wrong");
    }
}

START_TEST(a_large_read_is_one_request_to_the_image)
{
    struct fixture *const fixture = fixture_plain(512, 512);

    read_range(fixture, 3, 256, MIB);
    ck_assert_uint_eq(fixture_stats(fixture).image_reads, 1);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(only_the_partial_pages_of_a_write_are_read)
{
    struct fixture *const fixture = fixture_create(10 * PAGE_BYTES + 100);
    const struct pool_config config = pool_default_config();

    fixture_add_pool(fixture, &config, 0);
    ck_assert_int_eq(fixture_write(fixture->volume, 1, data, 5 * PAGE_BYTES), 5 * PAGE_BYTES);
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 2);
    ck_assert_int_eq(fixture_write(fixture->volume, 9 * PAGE_BYTES, data, MIB), PAGE_BYTES + 100);
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 2);
    ck_assert_int_eq(fixture_write(fixture->volume, 10 * PAGE_BYTES + 100, data, 1), -ENOSPC);
    ck_assert_int_eq(fixture_read(fixture->volume, 10 * PAGE_BYTES + 90, 50, data), 10);
    ck_assert_int_eq(fixture_read(fixture->volume, 10 * PAGE_BYTES + 100, 50, data), 0);
    ck_assert_int_eq(fixture_get(fixture, 0), fixture_byte(0));
    fixture_destroy(fixture);
}
END_TEST

START_TEST(interleaved_streams_are_read_ahead_among_random_reads)
{
    struct fixture *const fixture = fixture_cleaning(16384, 4096);
    struct random random = random_stream(0);

    for (page_id page = 0; page < 1024; page++) {
        for (page_id stream = 0; stream < 4; stream++) {
            read_range(fixture, stream * 2048 + page, 1, PAGE_BYTES);
        }
        read_range(fixture, 8192 + 2 * random_below(&random, 4096), 1, PAGE_BYTES);
    }
    ck_assert_uint_ge(fixture_stats(fixture).readahead_hits, 4 * (1024 - 3));
    ck_assert_uint_lt(fixture_stats(fixture).image_reads, 1024 + 4 * 40);
    fixture_destroy(fixture);
}
END_TEST

struct witness {
    struct read_sink sink;
    const struct fixture *fixture;
    uint64_t readahead_pages; /* at the time of the reply */
};

static void witness_reply(struct read_sink *sink, const struct request *request, int error,
                          struct iovec *vector, uint32_t count)
{
    struct witness *const witness = CONTAINER_OF(sink, struct witness, sink);

    ck_assert_int_eq(error, 0);
    (void)request;
    (void)vector;
    (void)count;
    witness->readahead_pages = fixture_stats(witness->fixture).readahead_pages;
}

START_TEST(a_miss_starts_its_read_ahead_before_its_reply_and_a_hit_after)
{
    struct fixture *const fixture = fixture_cleaning(4096, 4096);
    struct witness witness = {{witness_reply}, fixture, 0};
    const bool hits = _i == 1;

    if (hits) {
        read_range(fixture, 512, 256, MIB);
    }
    read_range(fixture, 0, 512, MIB);
    volume_serve(fixture->volume, &(struct request){REQUEST_READ, 2 * MIB, MIB, NEW_DEADLINE,
                                                    .sink = &witness.sink});
    ck_assert_uint_eq(fixture_stats(fixture).readahead_pages, 512);
    ck_assert_uint_eq(witness.readahead_pages, hits ? 0 : 512);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(random_reads_are_not_read_ahead)
{
    struct fixture *const fixture = fixture_cleaning(16384, 1024);

    for (uint64_t i = 0; i < 5000; i++) {
        read_range(fixture, mix_u64(i) % 16384, 1, PAGE_BYTES);
    }
    ck_assert_uint_eq(fixture_stats(fixture).readahead_pages, 0);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_scan_leaves_the_hot_set)
{
    static const uint32_t sizes[] = {512, PAGE_BYTES, MIB};
    struct fixture *const fixture = fixture_cleaning(8192, 2048);

    read_range(fixture, 0, 1024, PAGE_BYTES);
    read_range(fixture, 0, 1024, PAGE_BYTES);
    read_range(fixture, 2048, 6144, sizes[_i]);

    const uint64_t before = fixture_stats(fixture).misses;
    for (page_id i = 0; i < 1024; i++) {
        read_range(fixture, i * 389 % 1024, 1, PAGE_BYTES);
    }
    ck_assert_uint_eq(fixture_stats(fixture).misses, before);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_failed_read_ahead_fails_only_the_read_of_its_page)
{
    struct fixture *const fixture = fixture_cleaning(512, 1024);

    fixture->bad_page = 100;
    fixture->fail[IO_READ] = -EIO;
    for (page_id page = 0; page < 512; page++) {
        REQUIRE(fixture_get(fixture, page) == (page == 100 ? -EIO : fixture_byte(page)),
                "a read is wrong");
    }
    ck_assert_uint_gt(fixture_stats(fixture).readahead_hits, 400);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(cleaning_starts_at_half_the_limit_and_writers_wait_at_it)
{
    struct fixture *const fixture = fixture_cleaning(1024, 256);
    struct task writer;

    fixture->hold[IO_WRITE] = true;
    for (page_id page = 0; page < 128; page++) {
        REQUIRE(page > 64 || fixture->event_count == 0, "cleaning starts early");
        REQUIRE(fixture_put(fixture, page, 0xaa) == 0, "a write fails");
    }
    AWAIT(fixture->waiting > 0);
    task_start(&writer, task_put, fixture, 500);
    ck_assert(!task_gets_through(&writer));
    ck_assert_int_eq(fixture_put(fixture, 0, 0xbb), 0); /* dirty already */
    ck_assert_int_eq(fixture_get(fixture, 600), fixture_byte(600));
    fixture->hold[IO_WRITE] = false;
    ck_assert_int_eq(task_finish(&writer), 0);
    AWAIT(fixture_stats(fixture).dirty_pages <= 64);
    ck_assert_uint_ge(fixture->events[0].pages, 16);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(at_the_limit_writers_get_the_error_of_a_failing_image)
{
    struct fixture *const fixture = fixture_cleaning(1024, 16);

    fixture->fail[IO_WRITE] = -ENOSPC;
    for (page_id page = 0; page < 12; page++) {
        ck_assert_int_eq(fixture_put(fixture, page, 0xaa), page < 8 ? 0 : -ENOSPC);
    }
    read_range(fixture, 256, 256, MIB);
    fixture->fail[IO_WRITE] = 0;
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_int_eq(fixture_put(fixture, 8, 0xaa), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 7), 0xaa);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(the_next_victims_are_written_before_they_are_needed)
{
    struct fixture *const fixture = fixture_create(4096 * PAGE_BYTES);
    struct pool_config config = fixture_cleaning_config(1024);

    config.policy = &policy_lru;
    fixture_add_pool(fixture, &config, 0);
    for (page_id page = 0; page < 1024 + 40; page++) {
        REQUIRE(page == 60 ? fixture_put(fixture, page, 0xaa) == 0 : fixture_get(fixture, page) > 0,
                "I/O fails");
    }
    AWAIT(fixture_stats(fixture).dirty_pages == 0);
    ck_assert_uint_eq(fixture_stats(fixture).writebacks, 0);
    ck_assert_uint_eq(fixture_stored(fixture, 60), 0xaa);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(an_old_dirty_page_is_written)
{
    struct fixture *const fixture = fixture_create(8 * PAGE_BYTES);
    struct pool_config config = fixture_cleaning_config(1024);

    config.dirty_expire = 20 * MILLISECOND;
    fixture_add_pool(fixture, &config, 0);
    for (uint8_t value = 0xa0; value < 0xa3; value++) {
        ck_assert_int_eq(fixture_put(fixture, 1, value), 0);
        AWAIT(fixture_stats(fixture).dirty_pages == 0);
        ck_assert_uint_eq(fixture_stored(fixture, 1), value);
    }
    fixture_destroy(fixture);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("volume");

    tcase_add_test(tests, a_large_read_is_one_request_to_the_image);
    tcase_add_test(tests, only_the_partial_pages_of_a_write_are_read);
    tcase_add_test(tests, interleaved_streams_are_read_ahead_among_random_reads);
    tcase_add_loop_test(tests, a_miss_starts_its_read_ahead_before_its_reply_and_a_hit_after, 0, 2);
    tcase_add_test(tests, random_reads_are_not_read_ahead);
    tcase_add_loop_test(tests, a_scan_leaves_the_hot_set, 0, 3);
    tcase_add_test(tests, a_failed_read_ahead_fails_only_the_read_of_its_page);
    tcase_add_test(tests, cleaning_starts_at_half_the_limit_and_writers_wait_at_it);
    tcase_add_test(tests, at_the_limit_writers_get_the_error_of_a_failing_image);
    tcase_add_test(tests, the_next_victims_are_written_before_they_are_needed);
    tcase_add_test(tests, an_old_dirty_page_is_written);
    return harness_run();
}
