/* Asynchronous reads, and what the pool does while its image is away. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/monotonic.h"
#include "base/wait.h"
#include "support/fixture.h"

#define TIMEOUT (30 * MILLISECOND)

struct reading {
    struct read_sink sink;
    uint8_t data[POOL_MAX_ASYNC * PAGE_BYTES];
    size_t length;
    int error;
    _Atomic bool ended;
};

static void answer(struct read_sink *sink, const struct request *request, int error,
                   struct iovec *vector, uint32_t count)
{
    struct reading *const reading = CONTAINER_OF(sink, struct reading, sink);

    for (uint32_t i = 0; i < count; i++) {
        memcpy(reading->data + reading->length, vector[i].iov_base, vector[i].iov_len);
        reading->length += vector[i].iov_len;
    }
    (void)request;
    reading->error = error;
    reading->ended = true;
}

static void start_reading(struct reading *reading, const struct fixture *fixture, uint64_t offset,
                          uint32_t length)
{
    *reading = (struct reading){.sink = {answer}};
    ck_assert(volume_suits_async_read(fixture->volume, offset, length));
    volume_serve(fixture->volume, &(struct request){REQUEST_READ, offset, length, NEW_DEADLINE,
                                                    .sink = &reading->sink, .async = true});
}

static int finish_reading(const struct reading *reading, const struct fixture *fixture)
{
    pool_await_async_reads(fixture->pool);
    ck_assert(reading->ended);
    return reading->error;
}

static struct fixture *remote_fixture(uint32_t frames)
{
    struct fixture *const fixture = fixture_create(256 * PAGE_BYTES);
    const struct pool_config config = fixture_cleaning_config(frames);

    fixture->memory->base.timeout = TIMEOUT;
    fixture->memory->base.changes_are_stable = true;
    fixture_add_pool(fixture, &config, 0);
    return fixture;
}

/* IMAGE_CONNECTED with silence is a server whose silence has not been noticed yet. */
static void set_server(struct fixture *fixture, bool silent, enum image_connection connection)
{
    fixture->memory->base.expected_since = silent ? monotonic_now() : 0;
    fixture->memory->base.connection = connection;
    for (int kind = 0; kind < IO_KINDS; kind++) {
        fixture->hold[kind] = silent;
    }
}

START_TEST(async_reads_return_at_once_and_share_their_loads)
{
    static struct reading readings[2];
    struct fixture *const fixture = fixture_cleaning(256, 64);

    ck_assert_int_eq(fixture_get(fixture, 11), fixture_byte(11));
    ck_assert(!volume_suits_async_read(fixture->volume, 11 * PAGE_BYTES, PAGE_BYTES));
    fixture->hold[IO_READ] = true;
    start_reading(&readings[0], fixture, 11 * PAGE_BYTES - 1, PAGE_BYTES + 2);
    start_reading(&readings[1], fixture, 12 * PAGE_BYTES + 7, 1);
    ck_assert(!readings[0].ended && !readings[1].ended);
    fixture->hold[IO_READ] = false;
    ck_assert_int_eq(finish_reading(&readings[0], fixture), 0);
    ck_assert_int_eq(finish_reading(&readings[1], fixture), 0);
    ck_assert_uint_eq(readings[0].length, PAGE_BYTES + 2);
    ck_assert_uint_eq(readings[0].data[0], fixture_byte(10));
    ck_assert_uint_eq(readings[0].data[1], fixture_byte(11));
    ck_assert_uint_eq(readings[0].data[PAGE_BYTES + 1], fixture_byte(12));
    ck_assert_uint_eq(readings[1].data[0], fixture_byte(12));
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 3);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_failed_async_read_delivers_nothing_and_pins_nothing)
{
    static struct reading reading;
    struct fixture *const fixture = fixture_cleaning(256, 64);

    fixture->bad_page = 3;
    fixture->fail[IO_READ] = -EIO;
    start_reading(&reading, fixture, 0, 8 * PAGE_BYTES);
    ck_assert_int_eq(finish_reading(&reading, fixture), -EIO);
    ck_assert_uint_eq(reading.length, 0);
    ck_assert_int_eq(pool_zero(fixture->pool, IO_DISCARD, 0, 8, NEW_DEADLINE),
                     0); /* it waits for pins */
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_async_read_larger_than_the_pool_is_served_in_pieces)
{
    static struct reading reading;
    struct fixture *const fixture = fixture_cleaning(256, 4);

    start_reading(&reading, fixture, 0, 16 * PAGE_BYTES);
    ck_assert_int_eq(finish_reading(&reading, fixture), 0);
    ck_assert_int_eq(memcmp(reading.data, fixture->memory->data, 16 * PAGE_BYTES), 0);
    ck_assert_uint_eq(fixture_stats(fixture).hits + fixture_stats(fixture).misses, 16);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(reads_give_up_and_their_pages_arrive_all_the_same)
{
    static struct reading reading;
    struct fixture *const fixture = remote_fixture(64);

    set_server(fixture, true, IMAGE_CONNECTED);
    start_reading(&reading, fixture, 0, PAGE_BYTES);
    ck_assert_int_eq(fixture_get(fixture, 100), -EIO);
    ck_assert_int_eq(finish_reading(&reading, fixture), -EIO);
    ck_assert_uint_eq(fixture_stats(fixture).io_errors, 2);
    set_server(fixture, false, IMAGE_CONNECTED);
    ck_assert_int_eq(fixture_get(fixture, 0), fixture_byte(0));
    ck_assert_int_eq(fixture_get(fixture, 100), fixture_byte(100));
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 2);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(while_it_is_away_reads_evict_nothing_and_writes_reach_the_limit)
{
    struct fixture *const fixture = remote_fixture(64);

    for (page_id page = 0; page < 128; page++) {
        ck_assert_int_eq(fixture_get(fixture, 63 - page % 64), fixture_byte(63 - page % 64));
    }
    set_server(fixture, true, IMAGE_RECONNECTING);
    ck_assert_int_eq(fixture_get(fixture, 100), -EIO);
    ck_assert_uint_eq(fixture_stats(fixture).evictions, 0);

    const struct pool_config smaller = fixture_cleaning_config(16);
    ck_assert_int_eq(pool_retune(fixture->pool, &smaller), -ETIMEDOUT);
    for (page_id page = 0; page < 32; page++) {
        ck_assert_int_eq(fixture_put(fixture, 200 - 2 * page, 0xee), 0);
    }
    ck_assert_int_eq(fixture_put(fixture, 250, 0xee), -EIO);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EIO);
    set_server(fixture, false, IMAGE_CONNECTED);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    for (page_id page = 0; page < 32; page++) {
        ck_assert_uint_eq(fixture_stored(fixture, 200 - 2 * page), 0xee);
    }
    fixture_destroy(fixture);
}
END_TEST

START_TEST(unanswered_reads_leave_most_frames_to_hits_and_writes)
{
    static uint8_t data[64 * PAGE_BYTES];
    struct fixture *const fixture = remote_fixture(64);

    set_server(fixture, true, IMAGE_CONNECTED);
    ck_assert_int_eq(fixture_read(fixture->volume, 0, sizeof data, data), -EIO);
    for (page_id page = 100; page < 132; page++) {
        ck_assert_int_eq(fixture_put(fixture, page, 0xee), 0);
    }
    set_server(fixture, false, IMAGE_CONNECTED);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_zeroing_that_was_given_up_cannot_land_on_a_later_write)
{
    struct fixture *const fixture = remote_fixture(64);

    ck_assert_int_eq(fixture_put(fixture, 5, 0xaa), 0);
    set_server(fixture, true, IMAGE_CONNECTED);
    ck_assert_int_eq(pool_zero(fixture->pool, IO_DISCARD, 0, 10, NEW_DEADLINE), -EIO);
    ck_assert_int_eq(fixture_put(fixture, 6, 0xee), -EIO);
    ck_assert_int_eq(fixture_put(fixture, 20, 0xee), 0);
    set_server(fixture, false, IMAGE_CONNECTED);
    ck_assert_int_eq(fixture_put(fixture, 6, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 5), 0xaa);
    ck_assert_uint_eq(fixture_stored(fixture, 6), 0xee);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_sync_or_seek_that_was_given_up_spoils_no_later_one)
{
    struct fixture *const fixture = remote_fixture(64);
    uint64_t offset = 0;

    set_server(fixture, true, IMAGE_CONNECTED);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EIO);
    ck_assert_int_eq(pool_seek(fixture->pool, IO_SEEK_HOLE, &offset, NEW_DEADLINE), 0);
    ck_assert_uint_eq(offset, 256 * PAGE_BYTES);
    set_server(fixture, false, IMAGE_CONNECTED);
    ck_assert_int_eq(fixture_put(fixture, 1, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 1), 0xee);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_fetch_waits_for_a_server_that_is_already_away)
{
    struct fixture *const fixture = remote_fixture(64);
    uint8_t *data = NULL;

    set_server(fixture, true, IMAGE_RECONNECTING);
    ck_assert_int_eq(bc_pool_fetch(fixture->pool, 1, &data), -EIO);
    set_server(fixture, false, IMAGE_CONNECTED);
    fixture_destroy(fixture);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("timeout");

    tcase_add_test(tests, async_reads_return_at_once_and_share_their_loads);
    tcase_add_test(tests, a_failed_async_read_delivers_nothing_and_pins_nothing);
    tcase_add_test(tests, a_async_read_larger_than_the_pool_is_served_in_pieces);
    tcase_add_test(tests, reads_give_up_and_their_pages_arrive_all_the_same);
    tcase_add_test(tests, while_it_is_away_reads_evict_nothing_and_writes_reach_the_limit);
    tcase_add_test(tests, unanswered_reads_leave_most_frames_to_hits_and_writes);
    tcase_add_test(tests, a_zeroing_that_was_given_up_cannot_land_on_a_later_write);
    tcase_add_test(tests, a_sync_or_seek_that_was_given_up_spoils_no_later_one);
    tcase_add_test(tests, a_fetch_waits_for_a_server_that_is_already_away);
    return harness_run();
}
