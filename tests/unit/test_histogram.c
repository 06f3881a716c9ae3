/* The latency histogram. */
#include "config.h"

#include "base/histogram.h"
#include "base/monotonic.h"
#include "support/harness.h"

START_TEST(the_buckets_leave_no_gap)
{
    ck_assert_uint_eq(histogram_bucket_start(0), 0);
    for (uint32_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        ck_assert_uint_eq(histogram_bucket_of(histogram_bucket_start(i)), i);
        ck_assert_uint_eq(histogram_bucket_of(histogram_bucket_start(i + 1) - 1), i);
    }
    ck_assert_uint_eq(histogram_bucket_of(UINT64_MAX), HISTOGRAM_BUCKETS - 1);
}
END_TEST

static void assert_near(uint64_t estimate, uint64_t truth)
{
    ck_assert_uint_ge(estimate * 100, truth * 93);
    ck_assert_uint_le(estimate * 100, truth * 107);
}

START_TEST(any_duration_comes_back_within_seven_percent)
{
    for (uint64_t duration = 128; duration < 275 * SECOND; duration += duration / 37) {
        struct histogram histogram = {0};

        histogram.buckets[histogram_bucket_of(duration)] = 1;
        assert_near(histogram_quantile(&histogram, 500), duration);
    }
}
END_TEST

START_TEST(a_quantile_covers_its_share_and_no_more)
{
    static struct live_histogram live;
    struct histogram earlier;
    struct histogram later;

    histogram_read(&live, &earlier);
    ck_assert_uint_eq(histogram_quantile(&earlier, 1000), 0);
    for (int i = 0; i < 1980; i++) {
        histogram_add(&live, MICROSECOND);
    }
    histogram_read(&live, &earlier);
    for (int i = 0; i < 20; i++) {
        histogram_add(&live, i == 0 ? SECOND : MILLISECOND);
    }
    histogram_read(&live, &later);
    assert_near(histogram_quantile(&later, 990), MICROSECOND);
    assert_near(histogram_quantile(&later, 991), MILLISECOND);
    assert_near(histogram_quantile(&later, 999), MILLISECOND);
    assert_near(histogram_quantile(&later, 1000), SECOND);

    histogram_subtract(&later, &earlier);
    ck_assert_uint_eq(histogram_count(&later), 20);
    ck_assert_uint_eq(later.sum, SECOND + 19 * MILLISECOND);
    assert_near(histogram_quantile(&later, 500), MILLISECOND);
    assert_near(histogram_quantile(&later, 990), SECOND);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("histogram");

    tcase_add_test(tests, the_buckets_leave_no_gap);
    tcase_add_test(tests, any_duration_comes_back_within_seven_percent);
    tcase_add_test(tests, a_quantile_covers_its_share_and_no_more);
    return harness_run();
}
