/* Streams, locality and the link's model, with no I/O and no clock. */
#include "config.h"

#include <string.h>

#include "sched/link.h"
#include "support/fixture.h"
#include "volume/locality.h"
#include "volume/stream.h"

#define PAGES (UINT64_C(1) << 20)
#define REQUESTS 400
#define PAGE ((int64_t)PAGE_BYTES)

static const struct stream_limits limits = {PAGES * PAGE_BYTES, 2048, 8192, 4, 6};
static struct stream_table table;
static enum {
    ABSENT,
    GUESSED,
    USED
} __attribute__((packed)) pages[PAGES];
static uint64_t misses;
static uint64_t guessed;
static uint64_t used;

static void read_bytes(uint64_t offset, uint32_t length)
{
    bool missed = false;

    for (page_id page = offset / PAGE_BYTES; page < pages_covering(offset + length); page++) {
        missed |= pages[page] == ABSENT;
        used += pages[page] == GUESSED;
        pages[page] = USED;
    }
    misses += missed;

    const struct stream_advice advice = stream_observe(&table, &limits, offset, length, missed);
    for (uint32_t i = 0; i < advice.count; i++) {
        const uint64_t start = (uint64_t)(advice.offset + i * advice.step);

        REQUIRE(start < limits.volume_bytes, "a guess lies outside the volume");
        for (page_id page = start / PAGE_BYTES;
             page < min_u64(pages_covering(start + advice.length), PAGES); page++) {
            guessed += pages[page] == ABSENT;
            pages[page] = pages[page] == ABSENT ? GUESSED : pages[page];
        }
    }
}

static const struct pattern {
    int64_t step;
    uint32_t length;
    uint32_t pieces;  /* each request arrives in this many */
    uint32_t shuffle; /* among so many */
    uint32_t streams;
} patterns[] = {
    {-PAGE, PAGE, 1, 1, 1},
    {-16 * PAGE, 16 * PAGE, 1, 1, 4},
    {-512, 512, 1, 1, 1},
    {64 * PAGE, PAGE, 1, 1, 1},
    {-64 * PAGE, PAGE, 1, 1, 1},
    {64 * PAGE, PAGE, 1, 1, 6},
    {100000, 1000, 1, 1, 1},
    {64 * PAGE, 4 * PAGE, 4, 1, 1},
    {64 * PAGE, PAGE, 1, 3, 1},
    {PAGE, PAGE, 1, 4, 1},
    {-PAGE, PAGE, 1, 4, 2},
    {32 * PAGE, 32 * PAGE, 2, 3, 2},
    {-32 * PAGE, 32 * PAGE, 2, 1, 1},
};

START_TEST(a_stream_is_soon_served_ahead)
{
    const struct pattern *const pattern = &patterns[_i];
    struct random random = random_stream(_i);

    for (uint32_t first = 0; first < REQUESTS; first += pattern->shuffle) {
        const uint64_t turn = random_below(&random, pattern->shuffle);

        for (uint32_t i = 0; i < pattern->shuffle * pattern->streams; i++) {
            const int64_t number =
                (int64_t)(first + (turn + i / pattern->streams) % pattern->shuffle);
            const int64_t base = (1 + (int64_t)(i % pattern->streams)) * 131071 * PAGE;
            const uint32_t piece = pattern->length / pattern->pieces;

            for (uint32_t at = 0; at < pattern->length; at += piece) {
                read_bytes((uint64_t)(base + number * pattern->step + at), piece);
            }
        }
    }
    ck_assert_uint_le(misses, 24 * pattern->streams);
    ck_assert_uint_le(guessed - used, (limits.window + 256) * pattern->streams);
}
END_TEST

START_TEST(merged_requests_stay_one_stream)
{
    struct random random = random_stream(0);
    uint64_t front = PAGES / 2 * PAGE_BYTES;

    for (int i = 0; i < REQUESTS; i++) {
        const uint32_t length = (1 + random_below(&random, 8)) * PAGE_BYTES;

        read_bytes(_i == 0 ? front : front - length, length);
        front = _i == 0 ? front + length : front - length;
    }
    ck_assert_uint_eq(misses, 3);
}
END_TEST

START_TEST(guesses_stop_at_both_ends)
{
    for (uint64_t i = 0; i < 40; i++) {
        read_bytes((39 - i) * 5 * PAGE_BYTES, PAGE_BYTES);
        read_bytes((PAGES - 40 + i) * PAGE_BYTES, PAGE_BYTES);
    }
    ck_assert_uint_gt(used, 60);
    ck_assert_uint_eq(guessed, used);
}
END_TEST

START_TEST(random_reads_make_no_stream)
{
    struct random random = random_stream(0);

    for (int i = 0; i < 50000; i++) {
        read_bytes(random_below(&random, PAGES) * PAGE_BYTES, PAGE_BYTES);
    }
    ck_assert_uint_lt(guessed, 100);
}
END_TEST

static struct locality locality;

/* Returns the pages that would have been fetched around the misses. */
static uint64_t miss_within(uint64_t region_pages, uint32_t count, const struct store_link *link)
{
    struct random random = random_stream(region_pages);
    uint64_t fetched = 0;

    while (count-- > 0) {
        locality_note(&locality, random_below(&random, region_pages), 8192);
        fetched += locality_choose(&locality, link, 1024);
    }
    return fetched;
}

START_TEST(fetching_around_begins_when_it_pays_and_ends_when_it_does_not)
{
    const struct store_link link = {20 * MILLISECOND, 100 * MIB, .saturated = true};

    ck_assert_uint_eq(miss_within(PAGES, 50000, &link), 0);
    miss_within(1024, 10, &link);
    ck_assert_uint_ge(locality_choose(&locality, &link, 1024), 256);
    ck_assert_uint_le(locality_choose(&locality, &link, 64), 64);
    miss_within(PAGES, 10, &link);
    ck_assert_uint_eq(locality_choose(&locality, &link, 1024), 0);
}
END_TEST

START_TEST(a_narrow_link_gets_smaller_blocks)
{
    const struct store_link wide = {20 * MILLISECOND, 1000 * MIB, .saturated = true};
    const struct store_link narrow = {20 * MILLISECOND, MIB, .saturated = true};

    miss_within(1024, 12, &wide);
    ck_assert_uint_lt(locality_choose(&locality, &narrow, 1024),
                      locality_choose(&locality, &wide, 1024) / 2);
}
END_TEST

#define MAX_IN_FLIGHT 64

/* A sender that always has more, on a link that is a queue. Returns the bytes that got through. */
static uint64_t send_until(struct link_model *link, uint64_t delay, uint64_t rate, uint64_t *now,
                           uint64_t end, uint64_t *longest_wait)
{
    struct link_sample samples[MAX_IN_FLIGHT];
    uint64_t arrivals[MAX_IN_FLIGHT] = {0};
    uint64_t free_at = *now;
    uint64_t total = 0;

    *longest_wait = 0;
    for (uint64_t sent = 0, ended = 0; *now < end || ended < sent;) {
        const uint64_t bytes = *now < end && sent - ended < MAX_IN_FLIGHT
                                   ? link_allowance(link, *now) * PAGE_BYTES
                                   : 0;

        if (bytes > 0) {
            free_at = max_u64(free_at, *now) + bytes * SECOND / rate;
            *longest_wait = max_u64(*longest_wait, free_at - *now);
            samples[sent % MAX_IN_FLIGHT] = link_send(link, bytes, true, *now);
            arrivals[sent++ % MAX_IN_FLIGHT] = free_at + delay;
            total += bytes;
        } else {
            *now = arrivals[ended % MAX_IN_FLIGHT];
            link_end(link, &samples[ended++ % MAX_IN_FLIGHT], true, *now);
        }
    }
    return total;
}

START_TEST(the_window_fills_a_link_and_keeps_its_queue_short)
{
    static const uint64_t delays[] = {4 * MILLISECOND, 20 * MILLISECOND, 100 * MILLISECOND};
    const uint64_t delay = delays[_i];
    struct link_model link = {0};
    uint64_t now = SECOND;
    uint64_t longest_wait = 0;

    /* The link becomes narrower, and then wider again. */
    for (int round = 0; round < 3; round++) {
        const uint64_t rate = round == 1 ? 12 * MIB : 100 * MIB;

        send_until(&link, delay, rate, &now, now + 10 * SECOND, &longest_wait);
        ck_assert_uint_ge(send_until(&link, delay, rate, &now, now + 20 * SECOND, &longest_wait),
                          20 * rate * 9 / 10);
        ck_assert_uint_le(longest_wait, 3 * delay);
        ck_assert_uint_le(link_describe(&link).delay, delay * 3 / 2);
    }
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("guesses");

    tcase_add_loop_test(tests, a_stream_is_soon_served_ahead, 0, COUNT(patterns));
    tcase_add_loop_test(tests, merged_requests_stay_one_stream, 0, 2);
    tcase_add_test(tests, guesses_stop_at_both_ends);
    tcase_add_test(tests, random_reads_make_no_stream);
    tcase_add_test(tests, fetching_around_begins_when_it_pays_and_ends_when_it_does_not);
    tcase_add_test(tests, a_narrow_link_gets_smaller_blocks);
    tcase_add_loop_test(tests, the_window_fills_a_link_and_keeps_its_queue_short, 0, 3);
    return harness_run();
}
