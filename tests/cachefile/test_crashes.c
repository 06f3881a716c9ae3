/* Power cuts at every I/O, during recovery too. support/simulator.h has the method. */
#include "config.h"

#include <stdio.h>

#include "cachefile/support/simulator.h"

static struct plan tiny_plan(enum cachefile_mode mode, int variant)
{
    return (struct plan){
        .stream = (uint64_t)variant * 3 + mode,
        .geometry = TINY(variant),
        .mode = mode,
        .steps = 120,
        .longest = 4,
        .cut_every = simulator_effort(1, 8),
        .cut_recovery_every = 60,
        .crashes = true,
    };
}

static void run(const struct plan *plan)
{
    const struct outcome outcome = simulate(plan);

    printf("%u power cuts, %u more during recovery, %u torn commits, %u laps\n", outcome.cuts,
           outcome.recovery_cuts, outcome.torn, outcome.laps);
    fflush(stdout);
    ck_assert_uint_gt(outcome.cuts, 10);
    ck_assert_uint_gt(outcome.laps, 0);
}

START_TEST(writeback_keeps_every_change_that_has_ended)
{
    const struct plan plan = tiny_plan(CACHEFILE_WRITEBACK, _i);

    run(&plan);
}
END_TEST

START_TEST(ordered_also_keeps_the_image_consistent_by_itself)
{
    const struct plan plan = tiny_plan(CACHEFILE_ORDERED, _i);

    run(&plan);
}
END_TEST

START_TEST(writethrough_has_every_change_on_the_image)
{
    struct plan plan = tiny_plan(CACHEFILE_WRITETHROUGH, _i);

    plan.steps = 60;
    run(&plan);
}
END_TEST

START_TEST(changing_the_mode_loses_nothing)
{
    struct plan plan = tiny_plan(CACHEFILE_WRITETHROUGH, _i + 1);

    plan.retunes = true;
    run(&plan);
}
END_TEST

START_TEST(long_commits_and_summaries_of_several_blocks_survive)
{
    struct plan plan = tiny_plan(_i % 2 == 0 ? CACHEFILE_ORDERED : CACHEFILE_WRITEBACK, _i);

    plan.geometry = (struct geometry){500, 6, 320};
    plan.steps = 50;
    plan.longest = 300;
    plan.cut_every = simulator_effort(8, 24);
    plan.cut_recovery_every = 0;
    run(&plan);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("cache file crashes");
    const int rounds = simulator_rounds();

    tcase_add_loop_test(tests, writeback_keeps_every_change_that_has_ended, 0, 2 * rounds);
    tcase_add_loop_test(tests, ordered_also_keeps_the_image_consistent_by_itself, 0, 2 * rounds);
    tcase_add_loop_test(tests, writethrough_has_every_change_on_the_image, 0, rounds);
    tcase_add_loop_test(tests, changing_the_mode_loses_nothing, 0, rounds);
    tcase_add_loop_test(tests, long_commits_and_summaries_of_several_blocks_survive, 0, rounds);
    return harness_run();
}
