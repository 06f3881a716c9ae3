/*
 * Fault sweeps: the first operation fails, then the second, and so on, once and for good. The
 * simulator checks the data, the sanitizers look for leaks, and the time limit catches a hang.
 */
#include "config.h"

#include <errno.h>

#include "cachefile/support/simulator.h"
#include "support/allocations.h"

/* The lowest bit picks once or for good. */
static struct plan plan_for(int variant)
{
    return (struct plan){
        .stream = mix_u64((uint64_t)variant),
        .geometry = TINY(0),
        .mode = (enum cachefile_mode)(variant % 3),
        .steps = 40,
        .longest = 4,
    };
}

/* Under a sanitizer a round takes every so-manieth fault, beginning at one that the seed picks. */
static uint32_t stride(void)
{
    return simulator_effort(1, 8);
}

static uint32_t first_fault(int variant)
{
    return 1 + (uint32_t)((harness_seed() + (uint64_t)variant) % stride());
}

static void sweep_disk(enum side side, int variant)
{
    struct plan plan = plan_for(variant);
    struct outcome outcome = {.operations = UINT32_MAX};
    uint32_t errors = 0;

    plan.failing = side;
    for (plan.fail_from = first_fault(variant); outcome.operations >= plan.fail_from;
         plan.fail_from += stride()) {
        plan.fail_to = variant % 2 == 0 ? plan.fail_from : UINT32_MAX;
        outcome = simulate(&plan);
        errors += outcome.errors;
    }
    ck_assert_uint_gt(plan.fail_from, 8);
    ck_assert(errors > 0 || stride() > 1);
}

START_TEST(no_failure_of_the_cache_device_loses_a_change)
{
    sweep_disk(CACHE, _i);
}
END_TEST

START_TEST(no_failure_of_the_image_loses_a_change)
{
    sweep_disk(IMAGE, _i);
}
END_TEST

START_TEST(no_failed_allocation_loses_a_change)
{
    struct plan plan = plan_for(_i);
    uint32_t errors = 0;
    uint32_t first = first_fault(_i);

    plan.arm = allocations_arm;
    for (bool reached = true; reached; first += stride()) {
        allocations_plan_faults(first, _i % 2 != 0);
        errors += simulate(&plan).errors;
        reached = allocations_have_failed();
    }
    ck_assert_uint_gt(first, 20);
    ck_assert_uint_gt(errors, 0);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("cache file faults");
    const int rounds = simulator_rounds();

    tcase_add_loop_test(tests, no_failure_of_the_cache_device_loses_a_change, 0, 3 * rounds);
    tcase_add_loop_test(tests, no_failure_of_the_image_loses_a_change, 0, 3 * rounds);
    tcase_add_loop_test(tests, no_failed_allocation_loses_a_change, 0, 2 * rounds);
    return harness_run();
}
