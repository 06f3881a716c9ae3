/* How hard a server is pressed, on a clock of the test's own. */
#include "config.h"

#include "base/monotonic.h"
#include "base/page.h"
#include "image/http/failed.h"
#include "image/http/throttle.h"
#include "support/harness.h"

#define TIMEOUT (30 * SECOND)

static void succeed(struct throttle *throttle, int count, uint64_t started_at, uint64_t now)
{
    while (count-- > 0) {
        throttle_note_success(throttle, started_at, now, now);
    }
}

START_TEST(after_an_outage_the_window_opens_with_each_success)
{
    struct throttle throttle = throttle_create(32, TIMEOUT);

    throttle_note_failure(&throttle, 0, true, SECOND);
    ck_assert_uint_eq(throttle.window, 1);
    succeed(&throttle, 9, SECOND + 1, SECOND + 2);
    ck_assert_uint_eq(throttle.window, 10);
    succeed(&throttle, 99, SECOND + 1, SECOND + 2);
    ck_assert_uint_eq(throttle.window, 32);
}
END_TEST

START_TEST(a_servers_limit_is_passed_only_slowly)
{
    struct throttle throttle = throttle_create(32, TIMEOUT);

    throttle_note_failure(&throttle, 4, true, SECOND);
    succeed(&throttle, 1, SECOND - 1, SECOND + 1);
    succeed(&throttle, 15, SECOND + 1, SECOND + 2);
    ck_assert_uint_eq(throttle.window, 4);
    succeed(&throttle, 1, SECOND + 1, SECOND + 2);
    ck_assert_uint_eq(throttle.window, 5);
    succeed(&throttle, 9, 3 * SECOND, 3 * SECOND + 1);
    ck_assert_uint_eq(throttle.window, 7);
}
END_TEST

START_TEST(a_silent_limit_lasts_until_a_further_connection_is_served)
{
    struct throttle throttle = throttle_create(32, TIMEOUT);

    throttle_note_ignored(&throttle, 3, SECOND);
    throttle_note_ignored(&throttle, 9, SECOND);
    throttle_note_accepted(&throttle, 2);
    succeed(&throttle, 99, TIMEOUT, TIMEOUT);
    ck_assert_uint_eq(throttle.window, 3);
    succeed(&throttle, 99, 3 * TIMEOUT, 3 * TIMEOUT);
    ck_assert_uint_eq(throttle.window, 6);
    throttle_note_accepted(&throttle, 3);
    succeed(&throttle, 99, 3 * TIMEOUT, 3 * TIMEOUT);
    ck_assert_uint_eq(throttle.window, 32);
}
END_TEST

START_TEST(a_slow_server_is_given_longer)
{
    struct throttle throttle = throttle_create(32, TIMEOUT);

    ck_assert_uint_eq(throttle_silence_limit(&throttle, 0), 10 * SECOND);
    ck_assert_uint_eq(throttle_silence_limit(&throttle, 1), 20 * SECOND);
    ck_assert_uint_eq(throttle_silence_limit(&throttle, 99), 40 * SECOND);
    succeed(&throttle, 1, SECOND, 13 * SECOND);
    ck_assert_uint_eq(throttle_silence_limit(&throttle, 0), 24 * SECOND);
    succeed(&throttle, 99, 14 * SECOND, 14 * SECOND + 1);
    ck_assert_uint_eq(throttle_silence_limit(&throttle, 0), 10 * SECOND);
}
END_TEST

START_TEST(the_pause_doubles_up_to_a_second)
{
    const struct throttle throttle = throttle_create(32, TIMEOUT);
    uint64_t longest = 20 * MILLISECOND;

    for (uint32_t failures = 1; failures < 100; failures++) {
        const uint64_t pause = throttle_back_off(&throttle, failures, failures);

        ck_assert(pause <= longest && pause >= longest - longest / 4);
        longest = min_u64(2 * longest, SECOND);
    }
}
END_TEST

START_TEST(a_failed_range_lasts_until_all_who_claimed_it_have_ended)
{
    const struct byte_range page = {0, PAGE_BYTES};
    struct list ranges = {0};

    failed_add(&ranges, (struct byte_range){0, 2 * PAGE_BYTES});

    struct failed_range *const range = failed_claim(&ranges, page);
    failed_end_page(&ranges, range, false);
    ck_assert_ptr_eq(failed_claim(&ranges, (struct byte_range){PAGE_BYTES, PAGE_BYTES}), range);
    ck_assert_ptr_null(failed_claim(&ranges, page)); /* a user has asked for it again */
    ck_assert_uint_eq(ranges.count, 1);
    failed_end_page(&ranges, range, true);
    ck_assert_uint_eq(ranges.count, 0);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("throttle");

    tcase_add_test(tests, after_an_outage_the_window_opens_with_each_success);
    tcase_add_test(tests, a_servers_limit_is_passed_only_slowly);
    tcase_add_test(tests, a_silent_limit_lasts_until_a_further_connection_is_served);
    tcase_add_test(tests, a_slow_server_is_given_longer);
    tcase_add_test(tests, the_pause_doubles_up_to_a_second);
    tcase_add_test(tests, a_failed_range_lasts_until_all_who_claimed_it_have_ended);
    return harness_run();
}
