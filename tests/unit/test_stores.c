/* A store between the pool and the scheduler, of which neither knows. */
#include "config.h"

#include <errno.h>
#include <signal.h>

#include "pool/internal.h"
#include "support/fixture.h"

#define PAGES 256
#define NEAR_PAGES 128 /* the pages from here on are on a server */

/* It forwards, unless it is told to delay or to fail. */
static struct filter {
    struct store store;
    _Atomic int fail[IO_KINDS];
    _Atomic bool delays_far_pages;
    _Atomic bool absent;
    _Atomic uint32_t refusals; /* how often it has said that it is absent */
    pthread_mutex_t lock;
    struct list delayed;
} filter = {.lock = PTHREAD_MUTEX_INITIALIZER};

static void submit(struct store *store, struct list *requests)
{
    struct list passed = {0};

    for (struct link *link; (link = list_pop(requests)) != NULL;) {
        struct io_request *const request = io_request_of(link);

        if (filter.fail[request->kind] != 0) {
            io_request_end(request, filter.fail[request->kind]);
            continue;
        }
        pthread_mutex_lock(&filter.lock);
        list_append(filter.delays_far_pages && request->page >= NEAR_PAGES ? &filter.delayed
                                                                           : &passed,
                    link);
        pthread_mutex_unlock(&filter.lock);
    }
    store_submit(store->lower, &passed);
}

static uint32_t delayed_count(void)
{
    pthread_mutex_lock(&filter.lock);
    const uint32_t count = filter.delayed.count;
    pthread_mutex_unlock(&filter.lock);
    return count;
}

static void end_delay(void)
{
    pthread_mutex_lock(&filter.lock);
    struct list delayed = filter.delayed;
    filter.delayed = (struct list){0};
    filter.delays_far_pages = false;
    pthread_mutex_unlock(&filter.lock);
    store_submit(filter.store.lower, &delayed);
}

/* It has been owing for ages, so that no timer for a stall wakes a waiter. */
static struct store_status status(struct store *store, enum io_kind kind, page_id page)
{
    const bool remote = kind == IO_READ && page >= NEAR_PAGES;
    const bool absent = remote && filter.absent;

    (void)store;
    filter.refusals += absent && page == INVALID_PAGE;
    return (struct store_status){remote, absent, absent ? 1 : 0};
}

static void destroy(struct store *store)
{
    store_destroy(store->lower);
}

static struct fixture *filtered_fixture(const struct store_ops *ops)
{
    struct fixture *const fixture = fixture_create(PAGES * PAGE_BYTES);
    const struct pool_config config = fixture_cleaning_config(16);

    store_init(&filter.store, ops, fixture_scheduler(fixture));
    filter.store.timeout = ops->status != NULL ? 3600 * SECOND : 0;
    fixture_stack_pool(fixture, &filter.store, &config, 0);
    return fixture;
}

static const struct store_ops forwarding = {.destroy = destroy};
static const struct store_ops local = {.submit = submit, .destroy = destroy};
static const struct store_ops half_remote = {
    .submit = submit, .status = status, .destroy = destroy};

START_TEST(a_store_without_operations_forwards_them_all)
{
    struct fixture *const fixture = filtered_fixture(&forwarding);
    uint8_t *data = NULL;
    page_id page = 0;

    ck_assert_int_eq(fixture_get(fixture, 3), fixture_byte(3));
    ck_assert_int_eq(fixture_put(fixture, 4, 0xee), 0);
    ck_assert_int_eq(pool_zero(fixture->pool, IO_ZERO, 5, 1, NEW_DEADLINE), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 4), 0xee);
    ck_assert_uint_eq(fixture_stored(fixture, 5), 0);
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 1);
    ck_assert_uint_eq(fixture_stats(fixture).image_syncs, 1);
    ck_assert_int_eq(bc_pool_delete(fixture->pool, 9), 0);
    ck_assert_int_eq(fixture_get(fixture, 9), -ENOENT);
    ck_assert_int_eq(bc_pool_new(fixture->pool, &page, &data), 0);
    ck_assert_uint_eq(page, 9);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_store_that_fails_at_once_costs_no_data)
{
    struct fixture *const fixture = filtered_fixture(&local);

    filter.fail[IO_READ] = -EREMOTEIO;
    filter.fail[IO_WRITE] = -EDQUOT;
    ck_assert_int_eq(fixture_get(fixture, 3), -EIO);
    ck_assert_int_eq(fixture_put(fixture, 4, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), -EDQUOT);
    ck_assert_uint_eq(fixture_stored(fixture, 4), fixture_byte(4));
    filter.fail[IO_READ] = filter.fail[IO_WRITE] = 0;
    AWAIT(bc_pool_sync(fixture->pool) == 0);
    ck_assert_uint_eq(fixture_stored(fixture, 4), 0xee);
    ck_assert_int_eq(fixture_get(fixture, 3), fixture_byte(3));
    fixture_destroy(fixture);
}
END_TEST

START_TEST(delayed_reads_leave_room_for_those_that_need_no_server)
{
    struct fixture *const fixture = filtered_fixture(&half_remote);
    struct task readers[6];

    filter.delays_far_pages = true;
    for (size_t i = 0; i < LENGTH(readers); i++) {
        task_start(&readers[i], task_get, fixture, NEAR_PAGES + 2 * i);
    }
    AWAIT(delayed_count() == 4); /* a quarter of the frames */
    for (page_id page = 0; page < 64; page++) {
        ck_assert_int_eq(fixture_get(fixture, page), fixture_byte(page));
    }
    ck_assert_uint_eq(delayed_count(), 4);
    end_delay();
    for (size_t i = 0; i < LENGTH(readers); i++) {
        ck_assert_int_eq(task_finish(&readers[i]), fixture_byte(NEAR_PAGES + 2 * i));
    }
    fixture_destroy(fixture);
}
END_TEST

START_TEST(an_absent_server_holds_up_only_its_own_pages_and_its_return_wakes_them)
{
    struct fixture *const fixture = filtered_fixture(&half_remote);
    struct task reader;

    filter.absent = true;
    ck_assert_int_eq(fixture_get(fixture, 1), fixture_byte(1));
    ck_assert_int_eq(fixture_put(fixture, 200, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    task_start(&reader, task_get, fixture, 201);
    AWAIT(filter.refusals > 0);
    ck_assert_uint_eq(fixture_stats(fixture).pages_read,
                      1); /* takes the lock, so the reader is asleep */
    filter.absent = false;
    store_announce_status(filter.store.lower);
    ck_assert_int_eq(task_finish(&reader), fixture_byte(201));
    fixture_destroy(fixture);
}
END_TEST

START_TEST(the_check_finds_a_broken_invariant)
{
    struct fixture *const fixture = fixture_plain(PAGES, 8);
    struct frame *const frame = fixture->pool->frames;

    ck_assert_int_eq(fixture_get(fixture, 1), fixture_byte(1));
    pool_check(fixture->pool);
    switch (_i) {
    case 0:
        frame->page = 2; /* not what the page table says */
        break;
    case 1:
        frame_set_state(frame, FRAME_DIRTY); /* and on no list */
        break;
    case 2:
        frame->word |= WORD_PARKED; /* for no reason */
        break;
    default:
        frame->word |= WORD_FENCED; /* with no barrier */
    }
    pool_check(fixture->pool);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("stores");

    tcase_add_test(tests, a_store_without_operations_forwards_them_all);
    tcase_add_test(tests, a_store_that_fails_at_once_costs_no_data);
    tcase_add_test(tests, delayed_reads_leave_room_for_those_that_need_no_server);
    tcase_add_test(tests, an_absent_server_holds_up_only_its_own_pages_and_its_return_wakes_them);
    if (CHECKS_INVARIANTS) {
        tcase_add_loop_test_raise_signal(tests, the_check_finds_a_broken_invariant, SIGABRT, 0, 4);
    }
    return harness_run();
}
