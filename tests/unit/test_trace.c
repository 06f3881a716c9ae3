/* The trace reader, on traces as people save them. */
#include "config.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

#include "support/rig.h"
#include "trace/reader.h"

#define CAPACITY 400000

static struct trace_access accesses[CAPACITY];
static struct failure failure;
static char text[16 * CAPACITY];

/* The number of accesses, or an error. A compressed file loses its last cut bytes. */
static ssize_t read_trace(const char *bytes, size_t length, bool compressed, off_t cut)
{
    const struct logger logger = {0};
    struct trace_reader *reader = NULL;
    char path[PATH_MAX];
    ssize_t total = 0;
    ssize_t count = 0;

    harness_scratch_path(path, sizeof path);
    gzFile file = gzopen(path, compressed ? "wb1" : "wbT");
    gzwrite(file, bytes, length);
    gzflush(file, Z_FINISH);
    const off_t size = gzoffset(file);
    gzclose(file);
    REQUIRE(truncate(path, size - cut) == 0, "cannot cut the trace");
    REQUIRE(trace_open(path, &logger, &reader, &failure) == 0, "%s", failure.text);
    unlink(path);
    while ((count = trace_read(reader, accesses + total, 1000, &failure)) > 0) {
        total += count;
    }
    trace_close(reader);
    return count < 0 ? count : total;
}

static size_t to_utf16(char *bytes, size_t length, bool big)
{
    for (size_t i = length; i-- > 0;) {
        const char byte = bytes[i];

        bytes[2 * i + 2 + !big] = 0;
        bytes[2 * i + 2 + big] = byte;
    }
    bytes[big] = '\xff';
    bytes[!big] = '\xfe';
    return 2 * length + 2;
}

START_TEST(every_way_of_saving_gives_the_same_accesses)
{
    static const char *const separators[] = {",", ";", "\t", " ", " , ", "   "};
    static const char *const endings[] = {"\n", "\r\n", "\r", " \n", ",\n", "\n\n", "\n# note\n"};
    static const char *const headings[] = {"", "op,page\n", "Trace of 2024\n\n\"OP\";\"PAGE\"\n"};
    static const char *const operations[][2] = {{"0", "1"}, {"r", "w"}, {"R", "W"}};

    for (uint64_t round = 0; round < 100; round++) {
        struct random random = random_stream(round);
        const char *const separator = separators[random_below(&random, COUNT(separators))];
        const char *const ending = endings[random_below(&random, COUNT(endings))];
        const char *const *const operation = operations[random_below(&random, COUNT(operations))];
        const char *const quote = random_below(&random, 2) == 0 ? "\"" : "";
        const uint64_t encoding = random_below(&random, 4);
        const ssize_t count = round % 10 == 0 ? 20000 : 1 + (ssize_t)random_below(&random, 50);
        char *end = text + sprintf(text, "%s%s", encoding == 1 ? "\xef\xbb\xbf" : "",
                                   headings[random_below(&random, COUNT(headings))]);

        for (ssize_t i = 0; i < count; i++) {
            end += sprintf(end, "%s%s%s%s%s%" PRIu64 "%s%s", quote, operation[i % 3 == 0], quote,
                           separator, quote, mix_u64(i) >> 20, quote,
                           i + 1 < count || round % 2 == 0 ? ending : "");
        }
        const size_t length =
            encoding < 2 ? (size_t)(end - text) : to_utf16(text, end - text, encoding == 3);
        REQUIRE(read_trace(text, length, random_below(&random, 2), 0) == count,
                "round %" PRIu64 ": %s", round, failure.text);
        for (ssize_t i = 0; i < count; i++) {
            REQUIRE(accesses[i].page == mix_u64(i) >> 20 && accesses[i].write == (i % 3 == 0),
                    "round %" PRIu64 ", access %zd", round, i);
        }
    }
}
END_TEST

START_TEST(a_heading_may_order_the_columns_and_add_others)
{
    static const char trace[] = "note;Page;OP\nfirst;1;0\n;7;w\n";

    ck_assert_int_eq(read_trace(trace, strlen(trace), false, 0), 2);
    ck_assert(accesses[0].page == 1 && !accesses[0].write);
    ck_assert(accesses[1].page == 7 && accesses[1].write);
}
END_TEST

static const struct {
    const char *trace;
    const char *reason;
} mistakes[] = {
    {"", "has no accesses"},
    {"page\n# only words\n", "has no accesses"},
    {"1\n2\nthree\n", "line 3: \"three\" is not a page number"},
    {"1\r\n\r\n-2\r\n", "line 3: \"-2\" is not a page number"},
    {"0,abc\n1\n", "line 1: \"abc\" is not a page number"},
    {"x,5\n1\n", "line 1: \"x\" is no operation"},
    {"2,5\n", "line 1: \"2\" is no operation"},
    {"1,\"1,234\"\n", "line 1: \"1,234\" is not a page number"},
    {"1.000\n", "line 1: \"1.000\" is not a page number"},
    {"0,5\nw,\n", "line 2: \"w\" is not a page number"},
    {"0,5\n1,\n", "line 2: has no page number"},
    {"0,5\n1,#REF!\n", "line 2: \"#REF!\" is not a page number"},
    {"#N/A,5\n", "line 1: \"#N/A\" is no operation"},
    {"about 1,5\n0,5\n", "line 1: has 3 fields"},
    {"page,op\n5\n", "line 2: has 1 fields"},
    {"0,1,2\n", "line 1: has 3 fields"},
    {"0,\"5\n", "line 1: has a quote that is not closed"},
    {"1\n2251799813685247\n", "line 2: page 2251799813685247 is too large"},
    {"18446744073709551617\n", "line 1: page 18446744073709551617 is too large"},
};

static void expect_refusal(ssize_t result, const char *reason)
{
    ck_assert_msg(result < 0 && strstr(failure.text, reason) != NULL,
                  "expected \"%s\", but got %zd and \"%s\"", reason, result, failure.text);
}

START_TEST(a_mistake_is_named_with_its_line)
{
    for (int i = 0; i < COUNT(mistakes); i++) {
        expect_refusal(read_trace(mistakes[i].trace, strlen(mistakes[i].trace), false, 0),
                       mistakes[i].reason);
    }
}
END_TEST

START_TEST(files_that_are_cut_off_binary_or_endless_are_refused)
{
    for (off_t cut = 1; cut < 16; cut++) {
        expect_refusal(read_trace("1\n2\n3\n", 6, true, cut), "cut off");
    }
    expect_refusal(read_trace("12\n3\0", 5, false, 0), "line 2: has a zero byte");
    expect_refusal(read_trace("\xff\xfe"
                              "1\0\n\0"
                              "2",
                              7, false, 0),
                   "line 2: is not valid UTF-16");
    expect_refusal(read_trace(memset(text, '1', 5000), 5000, false, 0), "longer than 4096");
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("trace");

    tcase_add_test(tests, every_way_of_saving_gives_the_same_accesses);
    tcase_add_test(tests, a_heading_may_order_the_columns_and_add_others);
    tcase_add_test(tests, a_mistake_is_named_with_its_line);
    tcase_add_test(tests, files_that_are_cut_off_binary_or_endless_are_refused);
    return harness_run();
}
