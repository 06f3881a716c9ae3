/* The trace reader, on traces as people save them. */
#include "config.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

#include "support/fixture.h"
#include "trace/disks.h"

#define CAPACITY 400000

#define MSR "1,web,0,Read,0,4096,7\n"
#define CLOUD "version,time,op,size,lbn\n"
#define FIO2 "fio version 2 iolog\n"
#define FIO3 "fio version 3 iolog\n"
#define EVENT "8,0 1 1 0.000000001 42 "

static struct trace_access accesses[CAPACITY];
static struct failure failure;
static const struct trace_format *chosen; /* as by --format */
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
    REQUIRE(trace_open(path, chosen, &logger, &reader, &failure) == 0, "%s", failure.text);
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
    {"\"1,234\"\n", "line 1: \"1,234\" is not a page number"},
    {"op,page\n0,\n1,\n", "line 2: has no page number"},
    {"1,\n0,\n1,\n", "its column of pages is empty"},
    {"op\n0\n1\n", "line 1: names a column of operations"},
    {"1,n/a,28,512,0\n", "line 1: time \"n/a\" is not a time"},
    {"0,1,2\n", "--format takes pages, msr"},
    {"op,page,size,lbn\n", "line 1: the format is ambiguous; say which with --format pages or"},
    {"1538323200,4096,8,0,1063\n", "say so with --format cloudphysics"},
    {"/dev/sda read 0 4096\n", "say so with --format fio"},
    {"1,h,0,Raed,0,4096,7\n" MSR, "line 1: type \"Raed\" is neither"},
    {"1 h 0 Read x 4096 7\n" MSR, "line 1: offset \"x\" is not a whole number"},
    {MSR "1,h,0,Read,0,40", "line 2: has 6 fields"},
    {MSR "1,,0,Read,0,1,7\n", "line 2: \"\" is not a host name"},
    {MSR "noon,h,0,Read,0,1,7\n", "line 2: timestamp \"noon\" is not a time"},
    {MSR "99999999999999999999,h,0,Read,0,1,7\n", "line 2: timestamp 99999999999999999999 is too"},
    {MSR "1,h,0,Read,0,1073741825,7\n", "line 2: a request of 1073741825 bytes is over"},
    {MSR "1,h,0,Read,9223372036854775807,1,7\n", "line 2: offset 9223372036854775807 is too large"},
    {MSR "1,h,0,Read,1.23457E+11,1,7\n", "line 2: offset 1.23457E+11 has lost its last digits"},
    {"1\n1.23457E+11\n", "line 2: page 1.23457E+11 has lost its last digits"},
    {"1\n1.25E+01\n", "line 2: \"1.25E+01\" is not a page number"},
    {"1\n1E-01\n", "line 2: \"1E-01\" is not a page number"},
    {"1\n1E+400\n", "line 2: page 1E+400 is too large"},
    {"1\n**\n", "line 2: \"**\" is not a page number"},
    {"0,20941264,8192,W,0.551706\n", "its format is not supported"},
    {"1538323200,4096,8,0,1063\n", "line 1: the format is not supported, unless"},
    {"1,h,0,Read,281474976710656,1,7\n" MSR, "line 2: a trace of several disks"},
    {CLOUD "1,1,40,512,0\n", "line 2: op \"40\" is no known SCSI code"},
    {CLOUD "1,1,28,-512,0\n", "line 2: size \"-512\" is not a whole number"},
    {CLOUD "1,1,28,512,36028797018963968\n", "line 2: sector 36028797018963968 is too large"},
    {CLOUD "1,1,35,0,0\n", "has no accesses"},
    {"fio version 4 iolog\n", "line 1: version 4 of the iolog is unknown"},
    {FIO2 "f raed 0 1\n", "line 2: \"raed\" is no action"},
    {FIO2 "f read 0\n", "line 2: has 3 fields"},
    {FIO2 "f read\n", "line 2: read lacks its offset and length"},
    {FIO2 "f write 0 18446744073709551616\n", "line 2: length 18446744073709551616 is too large"},
    {FIO2 "5 f read 0 1\n", "line 2: has a timestamp"},
    {FIO3 "f read 0 1\n", "line 2: lacks a timestamp"},
    {EVENT "Q R 0 + 2097153 [x]\n", "line 1: a request of 2097153 sectors is over"},
    {EVENT "Q R 0 + 36028797018963968 [x]\n", "line 1: a request of 36028797018963968 sectors"},
    {EVENT "Q R 0 +\n", "line 1: lacks SECTOR + COUNT"},
    {EVENT "Q Y 0 + 8 [x]\n", "line 1: \"Y\" is no RWBS field"},
    {EVENT "Z R 0 + 8 [x]\n", "line 1: \"Z\" is no action"},
    {EVENT "Q R 0 + 8 [x]\nTotal (8,0):\n8,0 1 2\n", "line 3: is neither part of the summary"},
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

START_TEST(a_file_that_is_packed_another_way_is_called_by_its_name)
{
    /* How each program's output begins. */
    static const struct {
        const char *name;
        char start[12];
    } files[] = {
        {"with xz", "\xfd\x37\x7a\x58\x5a\x00\x00\x04"},
        {"with bzip2", "BZh91AY&SY"},
        {"with zstd", "\x28\xb5\x2f\xfd\x24\x02"},
        {"with lz4", "\x04\x22\x4d\x18\x64\x40"},
        {"zip archive", "PK\x03\x04\x0a"},
    };

    for (int i = 0; i < COUNT(files); i++) {
        expect_refusal(read_trace(files[i].start, sizeof files[i].start, false, 0), files[i].name);
    }
    memcpy((char *)memset(text, 0, 512) + 257, "ustar", sizeof "ustar");
    expect_refusal(read_trace(text, 512, true, 0), "tar archive");
}
END_TEST

/* Writes a request as lines in which | parts the fields. Its range is in sectors. */
typedef int writer_fn(char *out, uint64_t disk, bool write, uint64_t sector, uint64_t count);

static int write_pages(char *out, uint64_t disk, bool write, uint64_t sector, uint64_t count)
{
    int length = 0;

    for (uint64_t page = sector / 8; page <= (sector + count - 1) / 8; page++) {
        length += sprintf(out + length, "%d|%" PRIu64 "\n", write, disk * DISK_PAGES + page);
    }
    return length;
}

static int write_msr(char *out, uint64_t disk, bool write, uint64_t sector, uint64_t count)
{
    return sprintf(out, "128166372003061629|%s|%d|%s|%" PRIu64 "|%" PRIu64 "|1331\n",
                   disk == 1 ? "web" : "hm", disk == 2, write ? "Write" : "Read", sector * 512,
                   count * 512);
}

static int write_cloudphysics(char *out, uint64_t disk, bool write, uint64_t sector, uint64_t count)
{
    return sprintf(out, "1|5633898|%c%c|%" PRIu64 "|%" PRIu64 "\n1|5633899|35|0|0\n",
                   "028a"[sector % 4], write ? 'a' : '8', count * 512,
                   disk * DISK_PAGES * 8 + sector);
}

static int write_fio2(char *out, uint64_t disk, bool write, uint64_t sector, uint64_t count)
{
    return sprintf(out, "/f%" PRIu64 "|%s|%" PRIu64 "|%" PRIu64 "\n/f0|sync|0|0\n", disk,
                   write ? "write" : "read", sector * 512, count * 512);
}

static int write_fio3(char *out, uint64_t disk, bool write, uint64_t sector, uint64_t count)
{
    return sprintf(out, "17|my file.%" PRIu64 "|%s|%" PRIu64 "|%" PRIu64 "\n", disk,
                   write ? "write" : "read", sector * 512, count * 512);
}

static int write_blkparse(char *out, uint64_t disk, bool write, uint64_t sector, uint64_t count)
{
    int length = 0;

    for (const char *action = "QGDC"; *action != '\0'; action++) {
        length += sprintf(out + length,
                          "8,%" PRIu64 "|1|7|0.000031|697|%c|%s|%" PRIu64 "|+|%" PRIu64 "|[a b]\n",
                          16 * disk, *action, write ? "WS" : "RA", sector, count);
    }
    return length;
}

static const struct dialect {
    const char *format;
    writer_fn *write;
    const char *columns; /* a heading that may be left out */
    const char *opening;
    const char *closing;
} dialects[] = {
    {"pages", write_pages, "op|page\n", "", ""},
    {"msr", write_msr, "Timestamp|Hostname|DiskNumber|Type|Offset|Size|ResponseTime\n", "", ""},
    {"cloudphysics", write_cloudphysics, "version|time|op|size|lbn\n", "", ""},
    {"fio", write_fio2, "", "fio|version|2|iolog\n/f0|add\n/f0|open\n",
     "/f0|trim|0|9000000000000\n/f0|close\n"},
    {"fio", write_fio3, "time|file|action|offset|length\n", FIO3 "0|my file.0|add\n", ""},
    {"blkparse", write_blkparse, "Input file sda.blktrace.0 added\n",
     "8,0|1|1|0.0|0|C|W|64|+|8|[0]\n8,0|1|2|0.1|9|Q|FWS|[jbd2]\n8,0|1|0|0.1|0|m|N|cfq idle\n",
     "CPU0 (8,0):\n Reads Queued: 1, 4KiB\t Writes Queued: 0, 0KiB\n IO unplugs: 1\n"
     "Total (8,0):\nThroughput (R/W): 1,024KiB/s / 0KiB/s\nEvents (8,0): 9 entries\n"
     "Skips: 0 forward (0 -   0.0%)\n"},
};

static struct trace_access expected[CAPACITY];
static char plain[4 * CAPACITY];

/* Fills plain and expected, and returns the number of accesses. */
static ssize_t make_trace(struct random *random, const struct dialect *dialect, uint64_t requests)
{
    char *end = plain + sprintf(plain, "%s%s%s", random_below(random, 2) ? "Trace of 2024\n\n" : "",
                                random_below(random, 2) ? dialect->columns : "", dialect->opening);
    ssize_t total = 0;

    for (uint64_t i = 0; i < requests; i++) {
        const uint64_t disk = i < 3 ? i : random_below(random, 3);
        const bool write = random_below(random, 2);
        const uint64_t sector = random_below(random, UINT64_C(1) << 38);
        const uint64_t count = 1 + random_below(random, 40);

        end += dialect->write(end, disk, write, sector, count);
        for (uint64_t next = sector; next < sector + count; next++) {
            if (next == sector || next % 8 == 0) {
                expected[total++] = (struct trace_access){disk * DISK_PAGES + next / 8, write};
            }
        }
    }
    sprintf(end, "%s", dialect->closing);
    return total;
}

/* Turns plain into text, saved in one of the ways that there are, and returns its length. */
static size_t save_somehow(struct random *random)
{
    static const char *const separators[] = {",", ";", "\t", " ", " , ", "   "};
    static const char *const endings[] = {"\n", "\r\n", "\r", " \n", ",\n", "\n\n", "\n# note\n"};
    const char *const separator = separators[random_below(random, COUNT(separators))];
    const char *const ending = endings[random_below(random, COUNT(endings))];
    const char *const quote = random_below(random, 2) ? "\"" : "";
    const uint64_t letters = random_below(random, 3);
    const uint64_t encoding = random_below(random, 4);
    char *end = text + sprintf(text, "%s", encoding == 1 ? "\xef\xbb\xbf" : "");

    for (const char *next = plain; *next != '\0'; next++) {
        for (end = stpcpy(end, quote); *next != '|' && *next != '\n'; next++) {
            *end++ = (char)(letters == 0 ? *next : letters == 1 ? toupper(*next) : tolower(*next));
        }
        end = stpcpy(end, quote);
        if (next[1] != '\0' || random_below(random, 2)) {
            end = stpcpy(end, *next == '|' ? separator : ending);
        }
    }
    return encoding < 2 ? (size_t)(end - text) : to_utf16(text, end - text, encoding == 3);
}

START_TEST(every_format_saved_in_any_way_gives_the_same_accesses)
{
    const struct dialect *const dialect = &dialects[_i];

    for (uint64_t round = 0; round < 150; round++) {
        struct random random = random_stream(1000 * (uint64_t)_i + round);
        const ssize_t count =
            make_trace(&random, dialect, round % 50 == 0 ? 3000 : 1 + random_below(&random, 20));
        const size_t length = save_somehow(&random);

        chosen = random_below(&random, 2) ? trace_format_find(dialect->format) : NULL;
        REQUIRE(read_trace(text, length, random_below(&random, 2), 0) == count,
                "%s, round %" PRIu64 ": %s", dialect->format, round, failure.text);
        for (ssize_t i = 0; i < count; i++) {
            REQUIRE(accesses[i].page == expected[i].page && accesses[i].write == expected[i].write,
                    "%s, round %" PRIu64 ", access %zd", dialect->format, round, i);
        }
    }
    chosen = NULL;
}
END_TEST

START_TEST(a_bad_line_anywhere_is_refused_by_its_number)
{
    static const char *const insertions[] = {"what|is|this\n", "5|-1|x|-1|-1\n", "\"open\n"};

    for (uint64_t round = 0; round < 60; round++) {
        struct random random = random_stream(1000 * (uint64_t)_i + round);
        char reason[32];
        char *end = text;
        int line = 1;

        make_trace(&random, &dialects[_i], 20);
        /* Further up, words would be a title. */
        const int bad = 6 + (int)random_below(&random, 15);
        for (const char *next = plain; *next != '\0'; next++) {
            *end++ = *next;
            if (*next == '\n' && ++line == bad) {
                end = stpcpy(end, insertions[round % COUNT(insertions)]);
            }
        }
        for (char *next = text; next < end; next++) {
            *next = (char)(*next == '|' ? ',' : *next);
        }
        snprintf(reason, sizeof reason, ", line %d: ", bad);
        expect_refusal(read_trace(text, end - text, false, 0), reason);
    }
}
END_TEST

static const struct {
    const char *trace;
    const char *accesses;
} examples[] = {
    {"1,h,0,Read,4095,2,7\n1,h,0,Write,8192,0,7\n1,H,0,write,8191,1,7\n", "r0 r1 w1"},
    {"Random read 4096 bytes\n5\nw,6\n", "r5 w6"},
    {"1.28166E+17;h;0;Read;4096.0;4096.0;7\n", "r1"},
    {"*\n5\n*\r\n6\n*", "r5 r6"},
    {"1E+00,0E+00\n0E+00,1.2E+01\n1e+02\n7.000000000000000000e+00\n", "w0 r12 r100 r7"},
    {"1.23456789012E+11\n", "r123456789012"},
    {"1E+00,h,0E+00,Read,8.192E+03,4.096E+03,7E+00\n", "r2"},
    {"1E+00,5E+00,2.8E+01,5.12E+02,8E+00\n1,5,8E+00,1,0\n1,5,8E,1,0\n", "r1 r0 w0"},
    {"fio version 3E+00 iolog\n1E+00 f write 4.096E+03 1E+00\n", "w1"},
    {"8,0 1E+00 1E+00 1E-09 4.2E+01 Q R 1.6E+01 + 8E+00 [x]\n", "r2"},
    {"0,\n1,\n2,\n", "r0 r1 r2"},
    {"\"  8\",\"0  1 1 0.1 42 Q R 8 + 8 [x]\"\n", "r1"},
    {"Size,Offset,Type,note,Hostname,\"Disk Number\"\n1,8192,Write,x,h,0\n", "w2"},
    {"Time stamp,Hostname,DiskNumber,Type,Offset,Size,Response time\n" MSR, "r0"},
    {"lbn,size,op\n7,1024,0x2E\n8,512,28.0\n0,4096,42\n", "w0 w1 r1"},
    {FIO2 "file action offset length\nf wait 500 0\nf datasync 0 0\nf read 1 4096\n", "r0 r1"},
    {FIO2 "f write 0 1\n" FIO3 "5 f sync 18446744073709551615 0\n9 f read 0 1\n", "w0 r0"},
    {EVENT "Q D 0 + 99999999 [trim]\n" EVENT "D R 36 (12 00 ..) [scsi_id]\n" EVENT
           "Q WFS 8 + 8 (  12) [x]\nfio (42)\nfio (42, ...)\n",
     "w1"},
    {EVENT "D R 0 + 8 [x]\n" EVENT "D W 8 + 8 [x]\n", "r0 w1"},
    {EVENT "D R 8 + 8 [x]\n" EVENT "R R 8 + 8 [0]\n" EVENT "D R 8 + 8 [x]\n" EVENT
           "C R 8 + 8 [0]\n" EVENT "C WS 0 [0]\n",
     "r1"},
    {"\"" EVENT "Q R 8 + 8 [x]\"\n", "r1"},
};

START_TEST(only_reads_and_writes_count_and_each_of_them_once)
{
    const ssize_t count = read_trace(examples[_i].trace, strlen(examples[_i].trace), false, 0);
    char *end = text;

    ck_assert_msg(count > 0, "%s", failure.text);
    for (ssize_t i = 0; i < count; i++) {
        end += sprintf(end, " %c%" PRIu64, accesses[i].write ? 'w' : 'r', accesses[i].page);
    }
    ck_assert_str_eq(text + 1, examples[_i].accesses);
}
END_TEST

START_TEST(a_long_blkparse_trace_needs_no_queue_events)
{
    const ssize_t count = 70000;
    char *end = text;

    for (ssize_t i = 0; i < count; i++) {
        end += sprintf(end, EVENT "D R %zd + 8 [x]\n", 8 * i);
    }
    ck_assert_int_eq(read_trace(text, end - text, false, 0), count);
    for (ssize_t i = 0; i < count; i++) {
        REQUIRE(accesses[i].page == (page_id)i, "access %zd", i);
    }
}
END_TEST

START_TEST(the_limits_are_exact)
{
    static const char largest[] = "1,h,0,Read,1,1073741824,7\n";
    char *end = stpcpy(text, FIO2);

    ck_assert_int_eq(read_trace(largest, strlen(largest), false, 0), 262145);
    for (uint32_t i = 0; i < MAX_DISKS; i++) {
        end += sprintf(end, "f%" PRIu32 " read 0 1\n", i);
    }
    ck_assert_int_eq(read_trace(text, end - text, false, 0), MAX_DISKS);
    end = stpcpy(end, "another read 0 1\n");
    expect_refusal(read_trace(text, end - text, false, 0), "at most 32767 disks");
    sprintf(text, "%*d\r\n%*d", LINES_MAX_LENGTH, 1, LINES_MAX_LENGTH + 1, 2);
    ck_assert_int_eq(read_trace(text, LINES_MAX_LENGTH + 2, false, 0), 1);
    expect_refusal(read_trace(text, strlen(text), false, 0), "line 2: is longer");
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("trace");

    tcase_add_test(tests, every_way_of_saving_gives_the_same_accesses);
    tcase_add_test(tests, a_heading_may_order_the_columns_and_add_others);
    tcase_add_test(tests, a_mistake_is_named_with_its_line);
    tcase_add_test(tests, files_that_are_cut_off_binary_or_endless_are_refused);
    tcase_add_loop_test(tests, every_format_saved_in_any_way_gives_the_same_accesses, 0,
                        COUNT(dialects));
    tcase_add_loop_test(tests, a_bad_line_anywhere_is_refused_by_its_number, 0, COUNT(dialects));
    tcase_add_loop_test(tests, only_reads_and_writes_count_and_each_of_them_once, 0,
                        COUNT(examples));
    tcase_add_test(tests, a_long_blkparse_trace_needs_no_queue_events);
    tcase_add_test(tests, a_file_that_is_packed_another_way_is_called_by_its_name);
    tcase_add_test(tests, the_limits_are_exact);
    return harness_run();
}
