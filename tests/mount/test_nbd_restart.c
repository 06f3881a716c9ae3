/*
 * A server with a volatile cache, nbdkit's cache filter, is killed and started again while threads
 * read, write, zero and sync far more than the mount's cache holds. No call fails, every read is
 * right, and after each sync BACKING holds every byte.
 */
#include "config.h"

#include "mount/support/model.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define BACKING "backing"
/* After a restart, the unmount may take this many seconds. */
#define TIMEOUT "5"
#define URI "nbd+unix:///?socket=socket"

#ifdef HAVE_LIBNBD

enum {
    WORKERS = 4,
#ifdef __SANITIZE_THREAD__
    RESTARTS = 3,
#else
    RESTARTS = 6,
#endif
    FEWEST_STEPS = 100,
    /* Not whole pages, so that neighbours share one. */
    BYTES_EACH = 1048000,
    IMAGE_BYTES = 4 * 1024 * 1024
};

static const struct variant {
    const char *options;
    const char *fua; /* NULL for a server without it */
    const char *minimum_block;
} variants[] = {
    {"cache_size=256K," LAZY, "fuamode=pass", "blocksize-minimum=1"},
    {"cache_size=256K," LAZY, NULL, "blocksize-minimum=1"},
    {"cache_size=256K," LAZY, "fuamode=pass", "blocksize-minimum=64K"},
    {"cache_size=64K,write_mode=writethrough,io_depth=3", NULL, "blocksize-minimum=512"},
};

static const struct variant *variant;
static pid_t supervisor;
static int disk, backing;
static uint64_t first_stream;
static atomic_uint steps;
static atomic_bool restarted;

/*
 * A shell starts the server again whenever it is killed. This process could not: its child would
 * close a copy of the open file, and so wait for requests that wait for the server.
 */
static void start_server(void)
{
    const char *const arguments[] = {
        "sh",
        "-c",
        "until rm -f socket; \"$@\"; [ $? != 137 ]; do :; done 2>server.log",
        "sh",
        "nbdkit",
        "--foreground",
        "--unix=socket",
        "--pidfile=ready",
        "--filter=blocksize-policy",
        "--filter=fua",
        "--filter=cache",
        "file",
        BACKING,
        "cache=writeback",
        "cache-min-block-size=4096",
        "blocksize-error-policy=error",
        "blocksize-preferred=64K",
        variant->minimum_block,
        variant->fua,
        NULL,
    };

    supervisor = process_start(arguments);
    process_await_file(supervisor, "ready");
}

/* For a server that has answered a request, and so has written its process id. */
static void signal_server(int signal)
{
    FILE *const ready = fopen("ready", "re");
    char line[32];

    ck_assert_ptr_nonnull(ready);
    ck_assert_ptr_nonnull(fgets(line, sizeof line, ready));
    fclose(ready);
    const pid_t server = (pid_t)strtol(line, NULL, 10);
    ck_assert_int_gt(server, 1);
    assert_works(unlink("ready"));
    assert_works(kill(server, signal));
}

static void step(struct random *random, size_t base)
{
    const size_t longest = random_below(random, 8) == 0 ? 24 * PAGE : 3 * PAGE;
    const size_t length = 1 + random_below(random, longest);
    const size_t offset = base + random_below(random, BYTES_EACH - length + 1);
    const uint64_t choice = random_below(random, 100);

    if (choice < 30) {
        model_check_range(disk, offset, length);
    } else if (choice < 84) {
        model_write(disk, offset, length);
    } else if (choice < 99) {
        assert_works(fallocate(disk, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
                               (off_t)length));
        model_zero(offset, length);
    } else {
        assert_works(fsync(disk));
        model_check_range(backing, base, BYTES_EACH);
    }
}

static void work_or_restart(size_t thread)
{
    struct random random = random_stream(first_stream + thread);

    if (thread < WORKERS) {
        while (!atomic_load(&restarted)) {
            step(&random, thread * BYTES_EACH);
            atomic_fetch_add(&steps, 1);
        }
        return;
    }
    const uint64_t wanted = FEWEST_STEPS + random_below(&random, FEWEST_STEPS);
    while (atomic_load(&steps) < wanted) {
        usleep(200);
    }
    signal_server(SIGKILL);
    process_await_file(supervisor, "ready");
    atomic_store(&restarted, true);
}

START_TEST(no_write_is_lost_with_the_servers_cache)
{
    variant = &variants[_i];
    first_stream = (uint64_t)_i * RESTARTS * (WORKERS + 1);
    model_create(BACKING, IMAGE_BYTES);
    start_server();
    const char *const common = "log_level=error,timeout=" TIMEOUT;
    const char *const arguments[] = {
        "blkcache", "-f", "-o", common, "-o", variant->options, URI, "mnt", NULL,
    };
    const pid_t daemon = process_start(arguments);
    process_await_file(daemon, DISK);
    disk = disk_open(O_RDWR);
    backing = open(BACKING, O_RDONLY | O_CLOEXEC);
    assert_works(backing);

    for (int round = 0; round < RESTARTS; round++) {
        atomic_store(&steps, 0);
        atomic_store(&restarted, false);
        run_threads(WORKERS + 1, work_or_restart);
        first_stream += WORKERS + 1;
        assert_works(fsync(disk));
        model_check_file(BACKING);
    }
    assert_works(close(backing));
    assert_works(close(disk));
    model_check_file(DISK);
    mount_stop(daemon);
    signal_server(SIGTERM);
    ck_assert_int_eq(process_wait(supervisor), 0);
}
END_TEST

#else

START_TEST(a_build_without_libnbd_refuses_a_uri)
{
    const char *const arguments[] = {"blkcache", URI, "mnt", NULL};

    ck_assert_int_eq(process_wait(process_start(arguments)), 1);
    assert_errno(access(DISK, F_OK), ENOENT);
}
END_TEST

#endif

int main(void)
{
    /* The server gets thousands of flushes, which on a disk would take most of the time. */
    if (access("/dev/shm", W_OK) == 0) {
        setenv("TMPDIR", "/dev/shm", 0);
    }
    TCase *const tests = fixture_begin("NBD restart");

#ifdef HAVE_LIBNBD
    fixture_require("nbdkit");
    tcase_add_loop_test(tests, no_write_is_lost_with_the_servers_cache, 0, COUNT(variants));
#else
    tcase_add_test(tests, a_build_without_libnbd_refuses_a_uri);
#endif
    return harness_run();
}
