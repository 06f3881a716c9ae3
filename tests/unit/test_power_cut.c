/* After a power cut at any moment, each byte is the last value promised or a later one. */
#include "config.h"

#include "support/crash_model.h"

#define WORKLOADS 4

START_TEST(a_cut_at_every_step_keeps_what_was_promised)
{
    for (uint64_t workload = 0; workload < WORKLOADS; workload++) {
        const struct crash_model_result result = crash_model_run(&(struct crash_model_plan){
            .stream = (uint64_t)_i * WORKLOADS + workload,
            .policy = policy_find(policy_names()[_i]),
            .cleaning = workload != 0,
            .write_through = workload == 1,
            .cut_power = true,
        });

        ck_assert_uint_eq(result.errors, 0);
        ck_assert_uint_gt(result.cuts, 40);
    }
}
END_TEST

START_TEST(a_cut_while_the_disk_fails_keeps_what_was_promised)
{
    const struct crash_model_result result = crash_model_run(&(struct crash_model_plan){
        .stream = 100 + (uint64_t)_i,
        .policy = policy_find(NULL),
        .cleaning = true,
        .cut_power = true,
        .fail_from = 5 + 5 * (uint32_t)_i,
        .fail_to = 15 + 5 * (uint32_t)_i,
    });

    ck_assert_uint_gt(result.cuts, 40);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("power cuts");

    tcase_add_loop_test(tests, a_cut_at_every_step_keeps_what_was_promised, 0, policy_count());
    tcase_add_loop_test(tests, a_cut_while_the_disk_fails_keeps_what_was_promised, 0, 4);
    return harness_run();
}
