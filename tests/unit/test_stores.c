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

static struct rig *filtered_rig(const struct store_ops *ops)
{
    struct rig *const rig = rig_create(PAGES * PAGE_BYTES);
    const struct pool_config config = rig_cleaning_config(16);

    store_init(&filter.store, ops, rig_scheduler(rig));
    filter.store.timeout = ops->status != NULL ? 3600 * SECOND : 0;
    rig_stack_pool(rig, &filter.store, &config, 0);
    return rig;
}

static const struct store_ops forwarding = {.destroy = destroy};
static const struct store_ops local = {.submit = submit, .destroy = destroy};
static const struct store_ops half_remote = {
    .submit = submit, .status = status, .destroy = destroy};

START_TEST(a_store_without_operations_forwards_them_all)
{
    struct rig *const rig = filtered_rig(&forwarding);
    uint8_t *data = NULL;
    page_id page = 0;

    ck_assert_int_eq(rig_get(rig, 3), rig_byte(3));
    ck_assert_int_eq(rig_put(rig, 4, 0xee), 0);
    ck_assert_int_eq(pool_zero(rig->pool, IO_ZERO, 5, 1, NEW_DEADLINE), 0);
    ck_assert_int_eq(bc_pool_sync(rig->pool), 0);
    ck_assert_uint_eq(rig_stored(rig, 4), 0xee);
    ck_assert_uint_eq(rig_stored(rig, 5), 0);
    ck_assert_uint_eq(rig_stats(rig).pages_read, 1);
    ck_assert_uint_eq(rig_stats(rig).image_syncs, 1);
    ck_assert_int_eq(bc_pool_delete(rig->pool, 9), 0);
    ck_assert_int_eq(rig_get(rig, 9), -ENOENT);
    ck_assert_int_eq(bc_pool_new(rig->pool, &page, &data), 0);
    ck_assert_uint_eq(page, 9);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_store_that_fails_at_once_costs_no_data)
{
    struct rig *const rig = filtered_rig(&local);

    filter.fail[IO_READ] = -EREMOTEIO;
    filter.fail[IO_WRITE] = -EDQUOT;
    ck_assert_int_eq(rig_get(rig, 3), -EIO);
    ck_assert_int_eq(rig_put(rig, 4, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(rig->pool), -EDQUOT);
    ck_assert_uint_eq(rig_stored(rig, 4), rig_byte(4));
    filter.fail[IO_READ] = filter.fail[IO_WRITE] = 0;
    AWAIT(bc_pool_sync(rig->pool) == 0);
    ck_assert_uint_eq(rig_stored(rig, 4), 0xee);
    ck_assert_int_eq(rig_get(rig, 3), rig_byte(3));
    rig_destroy(rig);
}
END_TEST

START_TEST(delayed_reads_leave_room_for_those_that_need_no_server)
{
    struct rig *const rig = filtered_rig(&half_remote);
    struct task readers[6];

    filter.delays_far_pages = true;
    for (size_t i = 0; i < LENGTH(readers); i++) {
        task_start(&readers[i], task_get, rig, NEAR_PAGES + 2 * i);
    }
    AWAIT(delayed_count() == 4); /* a quarter of the frames */
    for (page_id page = 0; page < 64; page++) {
        ck_assert_int_eq(rig_get(rig, page), rig_byte(page));
    }
    ck_assert_uint_eq(delayed_count(), 4);
    end_delay();
    for (size_t i = 0; i < LENGTH(readers); i++) {
        ck_assert_int_eq(task_finish(&readers[i]), rig_byte(NEAR_PAGES + 2 * i));
    }
    rig_destroy(rig);
}
END_TEST

START_TEST(an_absent_server_holds_up_only_its_own_pages_and_its_return_wakes_them)
{
    struct rig *const rig = filtered_rig(&half_remote);
    struct task reader;

    filter.absent = true;
    ck_assert_int_eq(rig_get(rig, 1), rig_byte(1));
    ck_assert_int_eq(rig_put(rig, 200, 0xee), 0);
    ck_assert_int_eq(bc_pool_sync(rig->pool), 0);
    task_start(&reader, task_get, rig, 201);
    AWAIT(filter.refusals > 0);
    ck_assert_uint_eq(rig_stats(rig).pages_read, 1); /* takes the lock, so the reader is asleep */
    filter.absent = false;
    store_announce_status(filter.store.lower);
    ck_assert_int_eq(task_finish(&reader), rig_byte(201));
    rig_destroy(rig);
}
END_TEST

START_TEST(the_check_finds_a_broken_invariant)
{
    struct rig *const rig = rig_plain(PAGES, 8);
    struct frame *const frame = rig->pool->frames;

    ck_assert_int_eq(rig_get(rig, 1), rig_byte(1));
    pool_check(rig->pool);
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
    pool_check(rig->pool);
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
