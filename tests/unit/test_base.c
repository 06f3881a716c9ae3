/* Sizes, text, logging and the bit set. */
#include "config.h"

#include <errno.h>
#include <stdio.h>

#include "base/bitset.h"
#include "base/monotonic.h"
#include "base/parse.h"
#include "base/text.h"
#include "support/fixture.h"

static const struct {
    const char *text;
    int error;
    uint64_t bytes;
} sizes[] = {
    {"0", 0, 0},
    {"4096", 0, 4096},
    {"512B", 0, 512},
    {"010k", 0, 10240},
    {"64K", 0, 65536},
    {"64kb", 0, 65536},
    {"2MiB", 0, 2097152},
    {"2mib", 0, 2097152},
    {"1.5G", 0, 1610612736},
    {".5M", 0, 524288},
    {"0.1K", 0, 102},
    {"17T", 0, UINT64_C(18691697672192)},
    {"0.99999999999999999999999999T", 0, UINT64_C(1099511627775)},
    {"9223372036854775807", 0, INT64_MAX},
    {"9223372036854775808", -ERANGE, 0},
    {"18446744073709551617", -ERANGE, 0},
    {"8388608T", -ERANGE, 0},
    {"", -EINVAL, 0},
    {"K", -EINVAL, 0},
    {".", -EINVAL, 0},
    {"-1", -EINVAL, 0},
    {"1.2.3M", -EINVAL, 0},
    {"1,5G", -EINVAL, 0},
    {"1e3", -EINVAL, 0},
    {"0x10", -EINVAL, 0},
    {"1Mi", -EINVAL, 0},
    {"1iB", -EINVAL, 0},
    {"1MBB", -EINVAL, 0},
};

START_TEST(sizes_are_read_exactly_or_refused)
{
    for (int i = 0; i < COUNT(sizes); i++) {
        uint64_t bytes = 0;

        ck_assert_msg(parse_size(sizes[i].text, &bytes) == sizes[i].error, "%s", sizes[i].text);
        ck_assert_uint_eq(bytes, sizes[i].bytes);
    }
}
END_TEST

START_TEST(integers_and_seconds_are_read_exactly_or_refused)
{
    uint64_t value = 0;

    ck_assert_int_eq(parse_integer("0640", 8, &value), 0);
    ck_assert_uint_eq(value, 0640);
    ck_assert_int_eq(parse_integer("8", 8, &value), -EINVAL);
    ck_assert_int_eq(parse_integer("1.0", 10, &value), -EINVAL);
    ck_assert_int_eq(parse_integer("99999999999999999999", 10, &value), -ERANGE);
    ck_assert_int_eq(parse_seconds("0.25", &value), 0);
    ck_assert_uint_eq(value, 250 * MILLISECOND);
    ck_assert_int_eq(parse_seconds("5s", &value), -EINVAL);
    ck_assert_int_eq(parse_seconds("10000000000", &value), -ERANGE);
}
END_TEST

START_TEST(sizes_and_choices_are_shown_as_users_write_them)
{
    const struct size_text shown[] = {text_of_size(700), text_of_size(64 * KIB),
                                      text_of_size(1536 * MIB)};
    const struct choices_text choices = parse_choices_text(log_level_names);

    ck_assert_str_eq(shown[0].text, "700B");
    ck_assert_str_eq(shown[1].text, "64K");
    ck_assert_str_eq(shown[2].text, "1.5G");
    ck_assert_str_eq(choices.text, "error, warn, info or debug");
}
END_TEST

START_TEST(text_becomes_valid_utf8)
{
    char out[64];

    text_to_utf8(out, sizeof out, "caf\xc3\xa9 \xf0\x9f\x92\xbe");
    ck_assert_str_eq(out, "caf\xc3\xa9 \xf0\x9f\x92\xbe");
    text_to_utf8(out, sizeof out, "\xe9|\xc0\xaf|\xed\xa0\x80|\xe2\x82");
    ck_assert_str_eq(out, "\uFFFD|\uFFFD\uFFFD|\uFFFD\uFFFD\uFFFD|\uFFFD\uFFFD");
    text_to_utf8(out, 3, "a\xc3\xa9");
    ck_assert_str_eq(out, "a");
}
END_TEST

static void remember(void *context, enum bc_log_level level, const char *message)
{
    snprintf(context, 64, "%s: %s", log_level_names[level], message);
}

START_TEST(the_log_keeps_to_its_level_and_to_one_line)
{
    char last[64] = "";
    const struct logger logger = {BC_LOG_WARN, remember, last};

    log_message(&logger, BC_LOG_INFO, "chatter");
    ck_assert_str_eq(last, "");
    log_message(&logger, BC_LOG_WARN, "%s is %d", "a\nb\033%n", 7);
    ck_assert_str_eq(last, "warn: a\\x0ab\\x1b%n is 7");
}
END_TEST

START_TEST(a_limited_line_says_how_many_were_suppressed)
{
    char last[MESSAGE_BYTES] = "";
    const struct logger logger = {BC_LOG_WARN, remember, last};
    struct log_limit limit = {0};

    for (int i = 0; i < LOG_BURST + 5; i++) {
        ck_assert_int_eq(log_limited(&logger, &limit, BC_LOG_WARN, "again"), i < LOG_BURST);
    }
    limit.full_at -= LOG_INTERVAL; /* as if that much time had passed */
    ck_assert(log_limited(&logger, &limit, BC_LOG_WARN, "again"));
    ck_assert_ptr_nonnull(strstr(last, "again (5 more like it suppressed)"));
    ck_assert(!log_limited(&logger, &limit, BC_LOG_WARN, "again"));
}
END_TEST

START_TEST(the_bit_set_finds_the_next_member)
{
    enum {
        LIMIT = 64 * 64 * 3
    };
    static bool model[LIMIT];
    struct random random = random_stream(0);
    struct bitset set;

    ck_assert_int_eq(bitset_init(&set, LIMIT), 0);
    for (int step = 0; step < 5000; step++) {
        uint32_t next = random_below(&random, LIMIT + 1);
        const uint32_t found = bitset_next(&set, next);

        while (next < LIMIT && !model[next]) {
            next++;
        }
        REQUIRE(found == (next < LIMIT ? next : BITSET_NONE), "step %d", step);
        if (next < LIMIT && random_below(&random, 4) != 0) {
            bitset_remove(&set, next);
            model[next] = false;
        } else {
            next = random_below(&random, LIMIT);
            bitset_add(&set, next);
            model[next] = true;
        }
    }
    bitset_destroy(&set);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("base");

    tcase_add_test(tests, sizes_are_read_exactly_or_refused);
    tcase_add_test(tests, integers_and_seconds_are_read_exactly_or_refused);
    tcase_add_test(tests, sizes_and_choices_are_shown_as_users_write_them);
    tcase_add_test(tests, text_becomes_valid_utf8);
    tcase_add_test(tests, the_log_keeps_to_its_level_and_to_one_line);
    tcase_add_test(tests, a_limited_line_says_how_many_were_suppressed);
    tcase_add_test(tests, the_bit_set_finds_the_next_member);
    return harness_run();
}
