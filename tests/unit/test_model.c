/* Random work from several threads on a tiny pool, against a plain array of bytes. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/monotonic.h"
#include "support/fixture.h"

#define THREADS 4
#define STEPS 1500
/* Not a whole number of pages, so that neighbouring threads share one. */
#define SHARE (20 * PAGE_BYTES + 1234)
#define BYTES (THREADS * SHARE)
#define COUNTED_PAGES 24
#define MOST_WIRED 6

struct worker {
    struct fixture *fixture;
    struct random random;
    uint64_t start;
    uint8_t *model;
    uint64_t counts[COUNTED_PAGES];
    pthread_t thread;
};

static int dawdle(struct memory_image *image, enum io_kind kind, uint64_t offset, uint64_t length)
{
    (void)image;
    if (mix_u64(offset + length + kind) % 4 == 0) {
        monotonic_sleep(10 * MICROSECOND);
    }
    return 0;
}

static void step_on_bytes(struct worker *worker, uint64_t offset, uint32_t length)
{
    struct volume *const volume = worker->fixture->volume;
    const uint64_t choice = random_below(&worker->random, 20);
    uint8_t *const model = worker->model + offset;
    uint8_t data[SHARE];

    if (choice < 9) {
        random_fill(&worker->random, model, length);
        REQUIRE(fixture_write(volume, offset, model, length) == length, "a write fails");
    } else if (choice < 17) {
        REQUIRE(fixture_read(volume, offset, length, data) == length, "a read fails");
        REQUIRE(memcmp(data, model, length) == 0, "%u bytes at %" PRIu64 " differ", length, offset);
    } else if (choice < 19) {
        memset(model, 0, length);
        REQUIRE(fixture_serve(volume, REQUEST_DISCARD, offset, length) == 0, "a zeroing fails");
    } else {
        /* Nobody else writes the pages that are wholly ours, so the image can be looked at. */
        const uint64_t from = pages_covering(worker->start) * PAGE_BYTES;
        const uint64_t to = (worker->start + SHARE) / PAGE_BYTES * PAGE_BYTES;

        REQUIRE(fixture_serve(volume, REQUEST_SYNC, 0, ALL_BYTES) == 0, "a sync fails");
        REQUIRE(memcmp(worker->fixture->memory->data + from, worker->model + from, to - from) == 0,
                "the image differs after a sync");
    }
}

/* The threads' ranges overlap, and together often come up against the limit. */
static void step_on_wires(struct worker *worker)
{
    const page_id first = random_below(&worker->random, BYTES / PAGE_BYTES - MOST_WIRED);
    const uint64_t count = 1 + random_below(&worker->random, MOST_WIRED);

    if (random_below(&worker->random, 3) == 0) {
        pool_unwire(worker->fixture->pool, first, 4 * count);
    } else {
        const int error = fixture_wire(worker->fixture, first, count);

        REQUIRE(error == 0 || error == -E2BIG, "wiring gives %d", error);
    }
}

static void *work_on_bytes(void *argument)
{
    struct worker *const worker = argument;
    uint64_t at = 0;

    for (int step = 0; step < STEPS; step++) {
        const uint64_t longest = random_below(&worker->random, 8) == 0 ? SHARE : 2 * PAGE_BYTES;

        /* Often where the last one ended, which brings in read-ahead. */
        if (at == SHARE || random_below(&worker->random, 3) == 0) {
            at = random_below(&worker->random, SHARE);
        }
        const uint32_t length = min_u64(1 + random_below(&worker->random, longest), SHARE - at);
        step_on_bytes(worker, worker->start + at, length);
        if (step % 16 == 0) {
            step_on_wires(worker);
        }
        pool_check(worker->fixture->pool);
        at += length;
    }
    return NULL;
}

static void run_workers(struct worker *workers, struct fixture *fixture, uint8_t *model,
                        int variant, void *(*work)(void *))
{
    for (int i = 0; i < THREADS; i++) {
        workers[i] = (struct worker){
            .fixture = fixture,
            .random = random_stream((uint64_t)variant * THREADS + i),
            .start = i * SHARE,
        };
        workers[i].model = model;
        ck_assert_int_eq(pthread_create(&workers[i].thread, NULL, work, &workers[i]), 0);
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_join(workers[i].thread, NULL);
    }
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 0);
    ck_assert_uint_gt(fixture_stats(fixture).evictions, 100);
}

START_TEST(the_volume_acts_like_an_array)
{
    static const uint32_t sizes[] = {1, 6, 32};
    static uint8_t model[BYTES];
    struct worker workers[THREADS];
    struct fixture *const fixture = fixture_create(BYTES);
    struct pool_config config = fixture_cleaning_config(sizes[_i % COUNT(sizes)]);

    memcpy(model, fixture->memory->data, BYTES);
    fixture->memory->before = dawdle;
    config.policy = policy_find(policy_names()[_i / COUNT(sizes)]);
    config.dirty_expire = MILLISECOND;
    fixture_add_pool(fixture, &config, MIB);
    run_workers(workers, fixture, model, _i, work_on_bytes);
    ck_assert_int_eq(memcmp(fixture->memory->data, model, BYTES), 0);
    fixture_destroy(fixture);
}
END_TEST

/* Every word of a page holds the page's number and how often it has been changed. */
static void check_page(const uint8_t *data, page_id page)
{
    const uint64_t *const words = (const uint64_t *)data;

    REQUIRE(words[0] >> 32 == page && memcmp(words, words + 1, PAGE_BYTES - sizeof *words) == 0,
            "page %" PRIu64 " is torn or foreign", page);
}

static void fill_page(uint8_t *data, uint64_t word)
{
    for (size_t i = 0; i < PAGE_BYTES; i += sizeof word) {
        memcpy(data + i, &word, sizeof word);
    }
}

static void *work_on_pages(void *argument)
{
    struct worker *const worker = argument;
    struct bc_pool *const pool = worker->fixture->pool;

    for (int step = 0; step < STEPS; step++) {
        const page_id page = random_below(&worker->random, COUNTED_PAGES);
        const uint64_t choice = random_below(&worker->random, 20);
        BC_READ_GUARD(reader);
        BC_WRITE_GUARD(writer);

        if (choice < 9) {
            REQUIRE(bc_write_guard_fetch(&writer, pool, page) == 0, "a write guard fails");
            check_page(writer.data, page);
            fill_page(writer.data, *(uint64_t *)writer.data + 1);
            worker->counts[page]++;
        } else if (choice < 18) {
            REQUIRE(bc_read_guard_fetch(&reader, pool, page) == 0, "a read guard fails");
            check_page(reader.data, page);
        } else {
            const int error = choice == 18 ? bc_pool_flush(pool, page) : bc_pool_sync(pool);

            REQUIRE(error == 0 || (error == -ENOENT && choice == 18), "a flush gives %d", error);
        }
        pool_check(pool);
    }
    return NULL;
}

START_TEST(the_library_loses_no_update_of_shared_pages)
{
    struct worker workers[THREADS];
    struct fixture *const fixture = fixture_create(COUNTED_PAGES * PAGE_BYTES);
    struct pool_config config = pool_default_config();

    for (page_id page = 0; page < COUNTED_PAGES; page++) {
        fill_page(fixture->memory->data + page * PAGE_BYTES, page << 32);
    }
    fixture->memory->before = dawdle;
    config.frames = THREADS; /* so never all pinned by the others */
    config.policy = policy_find(policy_names()[_i]);
    fixture_add_pool(fixture, &config, 0);
    run_workers(workers, fixture, NULL, _i, work_on_pages);
    for (page_id page = 0; page < COUNTED_PAGES; page++) {
        const uint8_t *const data = fixture->memory->data + page * PAGE_BYTES;
        uint64_t expected = page << 32;

        for (int i = 0; i < THREADS; i++) {
            expected += workers[i].counts[page];
        }
        check_page(data, page);
        ck_assert_uint_eq(*(const uint64_t *)data, expected);
    }
    fixture_destroy(fixture);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("model");

    tcase_add_loop_test(tests, the_volume_acts_like_an_array, 0, 3 * policy_count());
    tcase_add_loop_test(tests, the_library_loses_no_update_of_shared_pages, 0, policy_count());
    return harness_run();
}
