/*
 * Power cuts on a real mount. The image is a disk with a volatile cache: nbdkit's cache filter,
 * behind nbdfuse, which passes writes on to BACKING only when it is synced. Threads write and sync
 * until all of it is killed. Each word of BACKING is then the last one promised, or a later one.
 */
#include "mount/support/fixture.h"
#include "support/policies.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define BACKING "backing"

enum {
    WRITERS = 3,
    SECTORS_EACH = 256,
    SECTOR_WORDS = 64,
    LONGEST_WRITE = 24,
    FEWEST_PROMISES = 30
};

static const struct method {
    int open_flags;
    int (*sync)(int descriptor); /* NULL if each write is a promise */
    const char *options;
} methods[] = {
    {0, fsync, "cache_size=64K"},
    {0, fdatasync, "cache_size=1M"},
    {O_SYNC, NULL, "cache_size=64K"},
    {O_DSYNC, NULL, "cache_size=1M,io_engine=threads"},
    {0, fsync, "cache_size=64K,write_mode=writethrough"},
    {0, fsync, "cache_size=64K,kernel_cache"},
};

/* Version 0 of a sector is the zeros that it starts with. */
static struct writer {
    uint32_t written[SECTORS_EACH];
    uint32_t promised[SECTORS_EACH];
} writers[WRITERS];

static const struct method *method;
static pid_t server, client, daemon_id;
static int disks[WRITERS];
static atomic_uint promises;
static atomic_bool power_is_off;

static uint64_t word_of(size_t sector, uint32_t version)
{
    return version == 0 ? 0 : (uint64_t)sector << 32 | version;
}

static uint64_t stream_of(size_t thread)
{
    return (uint64_t)(method - methods) * (WRITERS + 1) + thread;
}

static bool write_some(size_t thread, int disk, struct random *random)
{
    const size_t count = 1 + random_below(random, LONGEST_WRITE);
    const size_t first = random_below(random, SECTORS_EACH - count + 1);
    const size_t base = thread * SECTORS_EACH + first;
    uint64_t sectors[LONGEST_WRITE][SECTOR_WORDS];

    for (size_t i = 0; i < count; i++) {
        const uint32_t version = ++writers[thread].written[first + i];

        for (size_t word = 0; word < SECTOR_WORDS; word++) {
            sectors[i][word] = word_of(base + i, version);
        }
    }
    const size_t length = count * sizeof sectors[0];
    return pwrite(disk, sectors, length, (off_t)(base * sizeof sectors[0])) == (ssize_t)length;
}

static void write_until_the_cut(size_t thread, int disk)
{
    struct writer *const writer = &writers[thread];
    struct random random = random_stream(stream_of(thread));

    while (write_some(thread, disk, &random)) {
        if (method->sync != NULL && random_below(&random, 6) != 0) {
            continue;
        }
        if (method->sync != NULL && method->sync(disk) != 0) {
            break;
        }
        memcpy(writer->promised, writer->written, sizeof writer->promised);
        atomic_fetch_add(&promises, 1);
    }
    ck_assert_msg(atomic_load(&power_is_off), "I/O failed before the cut: %m");
}

static void cut_the_power(void)
{
    struct random random = random_stream(stream_of(WRITERS));
    const uint64_t wanted = FEWEST_PROMISES + random_below(&random, 100);

    while (atomic_load(&promises) < wanted) {
        usleep(200);
    }
    atomic_store(&power_is_off, true);
    /* The server goes first, so that nothing the others do as they die can still sync it. */
    process_kill(server);
    assert_works(kill(client, SIGKILL));
    process_kill(daemon_id);
    process_wait(client);
}

static void write_or_cut(size_t thread)
{
    if (thread == WRITERS) {
        cut_the_power();
    } else {
        write_until_the_cut(thread, disks[thread]);
    }
}

static void start_volatile_disk(void)
{
    const int backing = open(BACKING, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    assert_works(ftruncate(backing, sizeof(uint64_t[WRITERS][SECTORS_EACH][SECTOR_WORDS])));
    assert_works(close(backing));
    server = process_start((const char *[]){"nbdkit", "--foreground", "--unix", "socket",
                                            "--pidfile", "ready", "--filter=cache", "file", BACKING,
                                            "cache=writeback", "cache-min-block-size=4096", NULL});
    process_await_file(server, "ready");
    assert_works(mkdir("nbd", 0755));
    client = process_start((const char *[]){"nbdfuse", "nbd/disk", "--unix", "socket", NULL});
    process_await_file(client, "nbd/disk");
    assert_works(symlink("nbd/disk", IMAGE));
}

static void check_backing(void)
{
    FILE *const backing = fopen(BACKING, "rbe");

    ck_assert_ptr_nonnull(backing);
    for (size_t sector = 0; sector < WRITERS * SECTORS_EACH; sector++) {
        const struct writer *const writer = &writers[sector / SECTORS_EACH];
        const uint32_t oldest = writer->promised[sector % SECTORS_EACH];
        const uint32_t newest = writer->written[sector % SECTORS_EACH];
        uint64_t words[SECTOR_WORDS];

        ck_assert_uint_eq(fread(words, sizeof words, 1, backing), 1);
        for (size_t i = 0; i < SECTOR_WORDS; i++) {
            const uint32_t version = (uint32_t)words[i];

            if (words[i] != word_of(sector, version) || version < oldest || version > newest) {
                ck_abort_msg("sector %zu holds %#" PRIx64 " instead of a version from %" PRIu32
                             " to %" PRIu32,
                             sector, words[i], oldest, newest);
            }
        }
    }
    fclose(backing);
}

START_TEST(no_promised_byte_is_lost)
{
    method = &methods[_i];
    start_volatile_disk();
    daemon_id = mount_start("log_file=log,policy=%s,%s", policy_names()[_i % policy_count()],
                            method->options);
    for (size_t thread = 0; thread < WRITERS; thread++) {
        disks[thread] = open(DISK, O_RDWR | O_CLOEXEC | method->open_flags);
        assert_works(disks[thread]);
    }
    run_threads(WRITERS + 1, write_or_cut);
    check_backing();
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("power cut");

    fixture_require("nbdkit");
    fixture_require("nbdfuse");
    tcase_add_loop_test(tests, no_promised_byte_is_lost, 0, COUNT(methods));
    return harness_run();
}
