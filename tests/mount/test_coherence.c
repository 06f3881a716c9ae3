/*
 * After a direct write, the kernel's page cache has nothing older. Newer kernels see to that
 * themselves; kernel_cache.sh checks on any kernel that the daemon does.
 */
#include "mount/support/model.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static const char *const fronts[] = {"", ",kernel_cache"};

static pid_t daemon_id;
static int disk;
static int direct;
static uint8_t *mapped;

static void start(size_t size, int front)
{
    model_create(IMAGE, size);
    daemon_id = mount_start("cache_size=1M%s", fronts[front]);
    disk = disk_open(O_RDWR);
    direct = disk_open(O_WRONLY | O_DIRECT);
    mapped = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, disk, 0);
    ck_assert_msg(mapped != MAP_FAILED, "mmap: %m");
}

static void finish(void)
{
    assert_works(munmap(mapped, model.size));
    assert_works(close(direct));
    assert_works(close(disk));
    model_finish(daemon_id);
}

static void write_directly(bool asynchronously, const uint8_t *bytes, size_t length, size_t offset)
{
    ck_assert_int_eq(asynchronously ? write_asynchronously(direct, bytes, length, offset)
                                    : pwrite(direct, bytes, length, (off_t)offset),
                     length);
}

/* The write's source overlaps its target, so the kernel reads that after it has dropped it. */
START_TEST(a_page_that_was_read_during_a_write_is_not_kept)
{
    const int copy = open("copy", O_RDWR | O_CREAT | O_CLOEXEC, 0600);

    start(16 * PAGE, _i / 2);
    write_directly(_i % 2 == 1, mapped, 2 * PAGE, PAGE);
    memmove(model.bytes + PAGE, model.bytes, 2 * PAGE);
    ck_assert(memcmp(mapped, model.bytes, model.size) == 0);
    ck_assert_int_eq(sendfile(copy, disk, NULL, model.size), model.size);
    model_check_file("copy");
    mapped[PAGE] = ++model.bytes[PAGE];
    finish();
}
END_TEST

enum {
    WRITERS = 12,
    ROUNDS = 4
};

static atomic_int writers_done;

static void write_or_keep_reading(size_t index)
{
    for (size_t page = 0; index == WRITERS && writers_done < WRITERS; page += 97) {
        (void)*(volatile uint8_t *)(mapped + page * PAGE % model.size);
    }
    if (index == WRITERS) {
        return;
    }
    uint8_t *const bytes = model.bytes + index * MIB;
    for (int round = 0; round < ROUNDS; round++) {
        memset(bytes, round, MIB);
        write_directly(index % 2 == 0, bytes, MIB, index * MIB);
        ck_assert(memcmp(mapped + index * MIB, bytes, MIB) == 0);
    }
    writers_done++;
}

START_TEST(large_writes_and_a_reader_neither_block_nor_deceive_each_other)
{
    start(WRITERS * MIB, _i);
    run_threads(WRITERS + 1, write_or_keep_reading);
    finish();
}
END_TEST

/* The writes wait for the read's page, and are more than the daemon holds before it stops
 * receiving. */
START_TEST(writes_do_not_keep_out_the_read_that_they_wait_for)
{
    aio_context_t context = 0;
    struct io_event events[WRITERS];

    start(WRITERS * MIB, _i);
    ck_assert(memcmp(mapped, model.bytes, model.size) == 0);
    write_directly(false, model.bytes, PAGE, 0);
    memset(model.bytes, 'n', model.size);
    assert_works(syscall(SYS_io_setup, (long)WRITERS, &context));
    assert_works(kill(daemon_id, SIGSTOP));
    assert_works(waitpid(daemon_id, NULL, WUNTRACED));
    for (size_t offset = 0; offset < model.size; offset += MIB) {
        submit_write(context, direct, model.bytes + offset, MIB, offset);
    }
    assert_works(madvise(mapped, PAGE, MADV_WILLNEED));
    assert_works(kill(daemon_id, SIGCONT));
    ck_assert_int_eq(syscall(SYS_io_getevents, context, (long)WRITERS, (long)WRITERS, events,
                             &(struct timespec){.tv_sec = 20}),
                     WRITERS);
    assert_works(syscall(SYS_io_destroy, context));
    ck_assert(memcmp(mapped, model.bytes, model.size) == 0);
    finish();
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("coherence");
    const int first = kernel_maps_direct_files() ? 0 : 1;

    tcase_add_loop_test(tests, a_page_that_was_read_during_a_write_is_not_kept, 2 * first,
                        2 * COUNT(fronts));
    tcase_add_loop_test(tests, large_writes_and_a_reader_neither_block_nor_deceive_each_other,
                        first, COUNT(fronts));
    tcase_add_loop_test(tests, writes_do_not_keep_out_the_read_that_they_wait_for, first,
                        COUNT(fronts));
    return harness_run();
}
