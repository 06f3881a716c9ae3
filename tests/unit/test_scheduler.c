#include "config.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "image/file.h"
#include "support/fixture.h"

#define REQUESTS 600

static _Alignas(BC_PAGE_SIZE) uint8_t buffers[REQUESTS][BC_PAGE_SIZE];
static struct io_future futures[REQUESTS];
static struct store *scheduler;
static struct fixture *fixture;

static void begin(struct image *image, enum io_engine engine, uint32_t depth)
{
    struct failure failure;

    ck_assert_msg(
        scheduler_create(image, engine, depth, &(struct logger){0}, &scheduler, &failure) == 0,
        "%s", failure.text);
}

static void start(int index, enum io_kind kind, page_id page, bool background)
{
    futures[index].request = (struct io_request){
        .kind = kind,
        .background = background,
        .page = page,
        .data = buffers[index],
    };
    store_start(scheduler, &futures[index]);
}

/* One request at a time, and a sync holds that place while the test queues its own. */
static void begin_plugged(void)
{
    fixture = fixture_create(REQUESTS * PAGE_BYTES);
    begin(&fixture->memory->base, IO_ENGINE_AUTO, 1);
    fixture->hold[IO_SYNC] = true;
    start(REQUESTS - 1, IO_SYNC, 0, false);
    AWAIT(fixture->waiting == 1);
}

/* Destroying the scheduler drains it. */
static void unplug_and_drain(void)
{
    fixture->hold[IO_SYNC] = false;
    store_destroy(scheduler);
}

START_TEST(neighbours_merge_in_any_order_up_to_the_limit)
{
    begin_plugged();
    for (int i = 0; i < 300; i++) {
        start(i, IO_READ, i * 7 % 300, false);
    }
    start(300, IO_WRITE, 300, false);
    unplug_and_drain();
    for (int i = 0; i < 300; i++) {
        REQUIRE(io_future_wait(&futures[i]) == 0 && buffers[i][9] == fixture_byte(i * 7 % 300),
                "read");
    }
    ck_assert_uint_eq(fixture->event_count, 4);
    ck_assert_uint_eq(fixture->events[1].pages, STORE_MAX_RUN);
    ck_assert_uint_eq(fixture->events[2].pages, 300 - STORE_MAX_RUN);
    ck_assert_int_eq(fixture->events[3].kind, IO_WRITE);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(reads_overtake_background_writes_without_starving_them)
{
    begin_plugged();
    start(0, IO_WRITE, 0, true);
    for (int i = 1; i <= 50; i++) {
        start(i, IO_READ, 2 * i, false);
    }
    unplug_and_drain();

    uint32_t position = 1;
    while (fixture->events[position].kind != IO_WRITE) {
        position++;
    }
    ck_assert_uint_gt(position, 4);
    ck_assert_uint_lt(position, 16);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(an_error_reaches_only_its_own_page_of_a_merged_request)
{
    const enum io_kind kind = _i == 0 ? IO_READ : IO_WRITE;

    begin_plugged();
    fixture->bad_page = 5;
    fixture->fail[kind] = -EIO;
    for (int i = 0; i < 10; i++) {
        start(i, kind, i, false);
    }
    unplug_and_drain();
    ck_assert_uint_eq(fixture->events[1].pages, 10);
    for (int i = 0; i < 10; i++) {
        ck_assert_int_eq(io_future_wait(&futures[i]), i == 5 ? -EIO : 0);
    }
    fixture_destroy(fixture);
}
END_TEST

START_TEST(requests_overlap_up_to_the_depth_with_room_kept_for_reads)
{
    fixture = fixture_create(REQUESTS * PAGE_BYTES);
    begin(&fixture->memory->base, IO_ENGINE_THREADS, 8);
    fixture->hold[IO_READ] = fixture->hold[IO_WRITE] = true;
    for (int i = 0; i < 20; i++) {
        start(i, IO_WRITE, 2 * i, true);
    }
    AWAIT(fixture->waiting == 6);
    for (int i = 20; i < 40; i++) {
        start(i, IO_READ, 2 * i, false);
    }
    AWAIT(fixture->waiting == 8);
    fixture_await_rest();
    ck_assert_uint_eq(fixture->event_count, 8);
    fixture->hold[IO_READ] = fixture->hold[IO_WRITE] = false;
    store_destroy(scheduler);
    ck_assert_uint_eq(fixture->event_count, 40);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(requests_for_one_page_keep_their_order_on_a_real_file)
{
    enum {
        PAGES = 12
    };
    const struct file_image_config config = {.least_bytes = PAGES * PAGE_BYTES - 7, .create = true};
    struct random random = random_stream((uint64_t)_i);
    uint8_t latest[PAGES] = {0};
    uint8_t expected[REQUESTS];
    struct image *image = NULL;
    struct failure failure;
    char path[PATH_MAX];

    harness_scratch_path(path, sizeof path);
    ck_assert_int_eq(file_image_open(path, &config, &(struct logger){0}, &image, &failure), 0);
    unlink(path);
    begin(image, _i == 0 ? IO_ENGINE_AUTO : IO_ENGINE_THREADS, 16);
    for (int i = 0; i < REQUESTS; i++) {
        const page_id page = random_below(&random, PAGES);
        const bool write = random_below(&random, 2) == 0;

        latest[page] = write ? (uint8_t)(i % 255 + 1) : latest[page];
        expected[i] = latest[page];
        memset(buffers[i], write ? latest[page] : ~latest[page], PAGE_BYTES);
        start(i, write ? IO_WRITE : IO_READ, page, write);
    }
    for (int i = 0; i < REQUESTS; i++) {
        REQUIRE(io_future_wait(&futures[i]) == 0 && buffers[i][77] == expected[i], "request %d", i);
    }
    store_destroy(scheduler);
    image_close(image);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("scheduler");

    tcase_add_test(tests, neighbours_merge_in_any_order_up_to_the_limit);
    tcase_add_test(tests, reads_overtake_background_writes_without_starving_them);
    tcase_add_loop_test(tests, an_error_reaches_only_its_own_page_of_a_merged_request, 0, 2);
    tcase_add_test(tests, requests_overlap_up_to_the_depth_with_room_kept_for_reads);
    tcase_add_loop_test(tests, requests_for_one_page_keep_their_order_on_a_real_file, 0, 2);
    return harness_run();
}
