/* Late reads, and what the pool does while its image is away. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "base/monotonic.h"
#include "base/wait.h"
#include "support/fixture.h"

#define PATIENCE (30 * MILLISECOND)

struct reading {
    struct volume_sink sink;
    struct volume_async_read late;
    uint8_t data[POOL_MAX_ASYNC * PAGE_BYTES];
    size_t length;
    int error;
    _Atomic bool ended;
};

static void deliver(struct volume_sink *sink, struct iovec *vector, uint32_t count)
{
    struct reading *const reading = CONTAINER_OF(sink, struct reading, sink);

    for (uint32_t i = 0; i < count; i++) {
        memcpy(reading->data + reading->length, vector[i].iov_base, vector[i].iov_len);
        reading->length += vector[i].iov_len;
    }
}

static void end(struct volume_async_read *late, int error)
{
    struct reading *const reading = CONTAINER_OF(late, struct reading, late);

    reading->error = error;
    reading->ended = true;
}

static void start_reading(struct reading *reading, const struct rig *rig, uint64_t offset,
                          uint32_t length)
{
    *reading = (struct reading){.sink = {deliver}, .late = {.sink = &reading->sink, .end = end}};
    ck_assert(volume_suits_async_read(rig->volume, offset, length));
    wait_begin_job();
    volume_read_async(rig->volume, offset, length, &reading->late);
}

static int finish_reading(const struct reading *reading, const struct rig *rig)
{
    pool_await_async_reads(rig->pool);
    ck_assert(reading->ended);
    return reading->error;
}

static struct rig *remote_rig(uint32_t frames)
{
    struct rig *const rig = rig_create(256 * PAGE_BYTES);
    const struct pool_config config = rig_cleaning_config(frames);

    rig->memory->base.patience = PATIENCE;
    rig->memory->base.changes_are_stable = true;
    rig_add_pool(rig, &config, 0);
    return rig;
}

/* IMAGE_CONNECTED with silence is a server whose silence has not been noticed yet. */
static void set_server(struct rig *rig, bool silent, enum image_connection connection)
{
    rig->memory->base.owed_since = silent ? monotonic_now() : 0;
    rig->memory->base.connection = connection;
    for (int kind = 0; kind < IO_KINDS; kind++) {
        rig->hold[kind] = silent;
    }
    wait_begin_job();
}

START_TEST(async_reads_return_at_once_and_share_their_loads)
{
    static struct reading readings[2];
    struct rig *const rig = rig_cleaning(256, 64);

    ck_assert_int_eq(rig_get(rig, 11), rig_byte(11));
    ck_assert(!volume_suits_async_read(rig->volume, 11 * PAGE_BYTES, PAGE_BYTES));
    rig->hold[IO_READ] = true;
    start_reading(&readings[0], rig, 11 * PAGE_BYTES - 1, PAGE_BYTES + 2);
    start_reading(&readings[1], rig, 12 * PAGE_BYTES + 7, 1);
    ck_assert(!readings[0].ended && !readings[1].ended);
    rig->hold[IO_READ] = false;
    ck_assert_int_eq(finish_reading(&readings[0], rig), 0);
    ck_assert_int_eq(finish_reading(&readings[1], rig), 0);
    ck_assert_uint_eq(readings[0].length, PAGE_BYTES + 2);
    ck_assert_uint_eq(readings[0].data[0], rig_byte(10));
    ck_assert_uint_eq(readings[0].data[1], rig_byte(11));
    ck_assert_uint_eq(readings[0].data[PAGE_BYTES + 1], rig_byte(12));
    ck_assert_uint_eq(readings[1].data[0], rig_byte(12));
    ck_assert_uint_eq(rig_stats(rig).pages_read, 3);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_failed_async_read_delivers_nothing_and_pins_nothing)
{
    static struct reading reading;
    struct rig *const rig = rig_cleaning(256, 64);

    rig->bad_page = 3;
    rig->fail[IO_READ] = -EIO;
    start_reading(&reading, rig, 0, 8 * PAGE_BYTES);
    ck_assert_int_eq(finish_reading(&reading, rig), -EIO);
    ck_assert_uint_eq(reading.length, 0);
    ck_assert_int_eq(pool_zero(rig->pool, IO_DISCARD, 0, 8, NEW_DEADLINE),
                     0); /* it waits for pins */
    rig_destroy(rig);
}
END_TEST

START_TEST(a_async_read_larger_than_the_pool_is_served_in_pieces)
{
    static struct reading reading;
    struct rig *const rig = rig_cleaning(256, 4);

    start_reading(&reading, rig, 0, 16 * PAGE_BYTES);
    ck_assert_int_eq(finish_reading(&reading, rig), 0);
    ck_assert_int_eq(memcmp(reading.data, rig->memory->data, 16 * PAGE_BYTES), 0);
    ck_assert_uint_eq(rig_stats(rig).hits + rig_stats(rig).misses, 16);
    rig_destroy(rig);
}
END_TEST

START_TEST(reads_give_up_and_their_pages_arrive_all_the_same)
{
    static struct reading reading;
    struct rig *const rig = remote_rig(64);

    set_server(rig, true, IMAGE_CONNECTED);
    start_reading(&reading, rig, 0, PAGE_BYTES);
    ck_assert_int_eq(rig_get(rig, 100), -EIO);
    ck_assert_int_eq(finish_reading(&reading, rig), -EIO);
    ck_assert_uint_eq(rig_stats(rig).io_errors, 2);
    set_server(rig, false, IMAGE_CONNECTED);
    ck_assert_int_eq(rig_get(rig, 0), rig_byte(0));
    ck_assert_int_eq(rig_get(rig, 100), rig_byte(100));
    ck_assert_uint_eq(rig_stats(rig).pages_read, 2);
    rig_destroy(rig);
}
END_TEST

START_TEST(while_it_is_away_reads_evict_nothing_and_writes_reach_the_limit)
{
    struct rig *const rig = remote_rig(64);

    for (page_id page = 0; page < 128; page++) {
        ck_assert_int_eq(rig_get(rig, 63 - page % 64), rig_byte(63 - page % 64));
    }
    set_server(rig, true, IMAGE_RECONNECTING);
    ck_assert_int_eq(rig_get(rig, 100), -EIO);
    ck_assert_uint_eq(rig_stats(rig).evictions, 0);

    const struct pool_config smaller = rig_cleaning_config(16);
    ck_assert_int_eq(pool_retune(rig->pool, &smaller), -ETIMEDOUT);
    for (page_id page = 0; page < 32; page++) {
        wait_begin_job();
        ck_assert_int_eq(rig_put(rig, 200 - 2 * page, 0xee), 0);
    }
    ck_assert_int_eq(rig_put(rig, 250, 0xee), -EIO);
    ck_assert_int_eq(bc_pool_sync(rig->pool), -EIO);
    set_server(rig, false, IMAGE_CONNECTED);
    ck_assert_int_eq(bc_pool_sync(rig->pool), 0);
    for (page_id page = 0; page < 32; page++) {
        ck_assert_uint_eq(rig_stored(rig, 200 - 2 * page), 0xee);
    }
    rig_destroy(rig);
}
END_TEST

START_TEST(unanswered_reads_leave_most_frames_to_hits_and_writes)
{
    static uint8_t data[64 * PAGE_BYTES];
    struct rig *const rig = remote_rig(64);

    set_server(rig, true, IMAGE_CONNECTED);
    ck_assert_int_eq(rig_read(rig->volume, 0, sizeof data, data), -EIO);
    for (page_id page = 100; page < 132; page++) {
        ck_assert_int_eq(rig_put(rig, page, 0xee), 0);
    }
    set_server(rig, false, IMAGE_CONNECTED);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_zeroing_that_was_given_up_cannot_land_on_a_later_write)
{
    struct rig *const rig = remote_rig(64);

    ck_assert_int_eq(rig_put(rig, 5, 0xaa), 0);
    set_server(rig, true, IMAGE_CONNECTED);
    ck_assert_int_eq(pool_zero(rig->pool, IO_DISCARD, 0, 10, NEW_DEADLINE), -EIO);
    ck_assert_int_eq(rig_put(rig, 6, 0xee), -EIO);
    ck_assert_int_eq(rig_put(rig, 20, 0xee), 0);
    set_server(rig, false, IMAGE_CONNECTED);
    ck_assert_int_eq(rig_put(rig, 6, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(rig->pool), 0);
    ck_assert_uint_eq(rig_stored(rig, 5), 0xaa);
    ck_assert_uint_eq(rig_stored(rig, 6), 0xee);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_sync_or_seek_that_was_given_up_spoils_no_later_one)
{
    struct rig *const rig = remote_rig(64);
    uint64_t offset = 0;

    set_server(rig, true, IMAGE_CONNECTED);
    ck_assert_int_eq(bc_pool_sync(rig->pool), -EIO);
    ck_assert_int_eq(pool_seek(rig->pool, IO_SEEK_HOLE, &offset, NEW_DEADLINE), 0);
    ck_assert_uint_eq(offset, 256 * PAGE_BYTES);
    set_server(rig, false, IMAGE_CONNECTED);
    ck_assert_int_eq(rig_put(rig, 1, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(rig->pool), 0);
    ck_assert_uint_eq(rig_stored(rig, 1), 0xee);
    rig_destroy(rig);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("patience");

    tcase_add_test(tests, async_reads_return_at_once_and_share_their_loads);
    tcase_add_test(tests, a_failed_async_read_delivers_nothing_and_pins_nothing);
    tcase_add_test(tests, a_async_read_larger_than_the_pool_is_served_in_pieces);
    tcase_add_test(tests, reads_give_up_and_their_pages_arrive_all_the_same);
    tcase_add_test(tests, while_it_is_away_reads_evict_nothing_and_writes_reach_the_limit);
    tcase_add_test(tests, unanswered_reads_leave_most_frames_to_hits_and_writes);
    tcase_add_test(tests, a_zeroing_that_was_given_up_cannot_land_on_a_later_write);
    tcase_add_test(tests, a_sync_or_seek_that_was_given_up_spoils_no_later_one);
    return harness_run();
}
