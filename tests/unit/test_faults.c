/*
 * Fault sweeps: the first operation fails, then the second, and so on, once and for good. The
 * crash model checks the data, the sanitizers look for leaks, and the time limit catches a hang.
 */
#include "config.h"

#include <errno.h>
#include <unistd.h>

#include "base/hash_table.h"
#include "support/allocations.h"
#include "support/crash_model.h"

static uint32_t fail_from; /* the allocation that was planned to fail last */

static void plan_next_fault(bool for_good)
{
    allocations_plan_faults(++fail_from, for_good);
}

/* The loop index picks once or for good, and with or without the cleaner. */
static struct crash_model_plan plan_for(int variant)
{
    return (struct crash_model_plan){
        .stream = (uint64_t)variant,
        .policy = policy_find(policy_names()[variant % policy_count()]),
        .cleaning = variant / 2 == 0,
    };
}

START_TEST(no_failed_io_loses_a_promised_byte)
{
    struct crash_model_plan plan = plan_for(_i);
    struct crash_model_result result = {0};
    uint32_t errors = 0;

    do {
        plan.fail_from++;
        plan.fail_to = _i % 2 == 0 ? plan.fail_from : UINT32_MAX;
        result = crash_model_run(&plan);
        errors += result.errors;
    } while (result.operations >= plan.fail_from);
    ck_assert_uint_eq(result.errors, 0);
    ck_assert_uint_gt(plan.fail_from, 20);
    ck_assert_uint_gt(errors, 0);
}
END_TEST

START_TEST(no_failed_allocation_loses_a_promised_byte)
{
    struct crash_model_plan plan = plan_for(_i);
    uint32_t errors = 0;

    plan.arm = allocations_arm;
    do {
        plan_next_fault(_i % 2 != 0);
        errors += crash_model_run(&plan).errors;
    } while (allocations_have_failed());
    ck_assert_uint_gt(fail_from, 20);
    ck_assert_uint_gt(errors, 20);
}
END_TEST

START_TEST(a_hash_table_that_cannot_grow_keeps_its_keys)
{
    enum {
        KEYS = 40
    };

    do {
        bool stored[KEYS];
        uint32_t value = 0;

        plan_next_fault(_i != 0);
        allocations_arm(true);
        struct hash_table *const table = hash_table_create(2);
        for (uint32_t key = 0; table != NULL && key < KEYS; key++) {
            stored[key] = hash_table_insert(table, key, key) == 0;
        }
        allocations_arm(false);
        for (uint32_t key = 0; table != NULL && key < KEYS; key++) {
            REQUIRE(hash_table_find(table, key, &value) == stored[key], "key %u", key);
            REQUIRE(!stored[key] || value == key, "the value of key %u", key);
        }
        hash_table_destroy(table);
    } while (allocations_have_failed());
    ck_assert_uint_gt(fail_from, KEYS);
}
END_TEST

START_TEST(a_failed_delete_keeps_the_page)
{
    int error = 0;

    do {
        struct fixture *const fixture = fixture_plain(4, 2);

        ck_assert_int_eq(fixture_put(fixture, 1, 0xee), 0);
        plan_next_fault(true);
        allocations_arm(true);
        error = bc_pool_delete(fixture->pool, 1);
        allocations_arm(false);
        ck_assert_int_eq(fixture_get(fixture, 1), error == 0 ? -ENOENT : 0xee);
        ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
        ck_assert_uint_eq(fixture_stored(fixture, 1), error == 0 ? fixture_byte(1) : 0xee);
        fixture_destroy(fixture);
    } while (error == -ENOMEM);
    ck_assert_int_eq(error, 0);
    ck_assert_uint_gt(fail_from, 3);
}
END_TEST

START_TEST(a_sync_without_memory_fails_and_keeps_the_page)
{
    struct fixture *const fixture = fixture_plain(4, 2);

    ck_assert_int_eq(fixture_put(fixture, 1, 0xee), 0);
    allocations_plan_faults(1, true);
    allocations_arm(true);
    const int error = bc_pool_sync(fixture->pool);
    allocations_arm(false);
    ck_assert_int_eq(error, -ENOMEM);
    ck_assert_int_eq(bc_pool_sync(fixture->pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 1), 0xee);
    fixture_destroy(fixture);
}
END_TEST

START_TEST(a_failed_open_leaves_no_image)
{
    char path[PATH_MAX];
    struct bc_config config = BC_CONFIG_INIT;
    struct bc_pool *pool = NULL;

    harness_scratch_path(path, sizeof path);
    config.image_bytes = config.cache_bytes = 16 * PAGE_BYTES;
    do {
        plan_next_fault(true);
        allocations_arm(true);
        const int error = bc_pool_open(path, &config, &pool);
        allocations_arm(false);
        ck_assert_int_eq(error == 0, pool != NULL);
        ck_assert_int_eq(error == 0, access(path, F_OK) == 0);
    } while (pool == NULL);
    ck_assert_int_eq(bc_pool_close(pool), 0);
    unlink(path);
    ck_assert_uint_gt(fail_from, 15);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("faults");

    tcase_add_loop_test(tests, no_failed_io_loses_a_promised_byte, 0, 4);
    tcase_add_loop_test(tests, no_failed_allocation_loses_a_promised_byte, 0, 4);
    tcase_add_loop_test(tests, a_hash_table_that_cannot_grow_keeps_its_keys, 0, 2);
    tcase_add_test(tests, a_failed_delete_keeps_the_page);
    tcase_add_test(tests, a_sync_without_memory_fails_and_keeps_the_page);
    tcase_add_test(tests, a_failed_open_leaves_no_image);
    return harness_run();
}
