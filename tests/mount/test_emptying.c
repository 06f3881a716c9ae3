/* The two ways in which a truncate erases a disk: emptying and reopening, and zero_gaps=all. */
#include "mount/support/model.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/sched.h>
#include <sched.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static const size_t size = MIB + 1234;
static const size_t somewhere = 100000;
static const char *const fronts[] = {"", ",kernel_cache"};

static pid_t daemon_id;

/* Reads the whole file, so that a kernel cache holds the old bytes. */
static void start(const char *options, int front)
{
    model_create(IMAGE, size);
    daemon_id = mount_start("%s%s", options, fronts[front]);
    model_check_file(DISK);
}

static int open_and_empty(void)
{
    const int disk = disk_open(O_RDWR);

    assert_works(ftruncate(disk, 0));
    return disk;
}

static void empty(void)
{
    assert_works(close(open_and_empty()));
}

/* Leaves the model alone, so that another process can do it. */
static void write_a_byte(void)
{
    const int disk = disk_open(O_WRONLY);

    ck_assert_int_eq(pwrite(disk, "x", 1, (off_t)somewhere), 1);
    assert_works(close(disk));
}

static void empty_and_write(void)
{
    empty();
    write_a_byte();
}

static void finish_with_the_byte(void)
{
    model.bytes[somewhere] = 'x';
    model_finish(daemon_id);
}

/* Takes the result of a fork, and returns it once the child has done the work and gone. */
static pid_t in_child(pid_t child, void (*work)(void))
{
    assert_works(child);
    if (child == 0) {
        work();
        _exit(0);
    }
    ck_assert_int_eq(process_wait(child), 0);
    return child;
}

START_TEST(the_process_that_emptied_finds_the_disk_zeroed_once)
{
    start("cache_size=256K", _i);
    empty();
    model_check_file(DISK);
    write_a_byte();
    model_zero(0, size);

    const int disk = disk_open(O_WRONLY);
    model_write(disk, 5, 100);
    assert_works(close(disk));
    finish_with_the_byte();
}
END_TEST

static void empty_in_thread(size_t index)
{
    (void)index;
    empty();
}

static void write_in_thread(size_t index)
{
    const int disk = disk_open(O_WRONLY);

    model_write(disk, index * somewhere, 5000);
    assert_works(close(disk));
}

START_TEST(its_threads_count_as_one_and_do_not_zero_each_other)
{
    start("", _i);
    run_threads(1, empty_in_thread);
    model_zero(0, size);
    run_threads(8, write_in_thread);
    model_finish(daemon_id);
}
END_TEST

START_TEST(punching_a_hole_counts_as_its_write)
{
    start("", _i);
    empty();

    const int disk = disk_open(O_WRONLY);
    assert_works(fallocate(disk, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, PAGE, PAGE));
    assert_works(close(disk));
    model_zero(0, size);
    model_finish(daemon_id);
}
END_TEST

/* After each of these, this process writes a byte, and the rest of the disk must stay. */

static void open_with_o_trunc(void)
{
    assert_works(close(disk_open(O_WRONLY | O_TRUNC)));
}

static void truncate_by_path(void)
{
    const int disk = disk_open(O_WRONLY);

    assert_works(truncate(DISK, 0));
    assert_works(close(disk));
}

static void truncate_to_one_byte(void)
{
    const int disk = disk_open(O_WRONLY);

    assert_works(ftruncate(disk, 1));
    assert_works(close(disk));
}

static void another_process_empties(void)
{
    in_child(fork(), empty);
}

static void another_process_empties_later(void)
{
    empty();
    another_process_empties();
}

static void another_process_writes_first(void)
{
    empty();
    in_child(fork(), write_a_byte);
}

static void the_descriptor_writes(void)
{
    const int disk = open_and_empty();

    model_write(disk, 0, 100);
    assert_works(close(disk));
}

static void the_descriptor_reads(void)
{
    const int disk = open_and_empty();

    assert_works(fcntl(disk, F_SETFL, O_DIRECT));
    model_check_range(disk, 0, PAGE);
    assert_works(close(disk));
}

static void the_descriptor_extends(void)
{
    const int disk = open_and_empty();

    assert_works(ftruncate(disk, 100));
    model_zero(0, 100);
    assert_works(close(disk));
}

static void the_descriptor_fails_to_extend(void)
{
    const int disk = open_and_empty();

    assert_errno(ftruncate(disk, (off_t)size + 1), EFBIG);
    assert_works(close(disk));
}

static int kept_open = -1;

static void the_descriptor_stays_open(void)
{
    kept_open = open_and_empty();
}

static void only_a_copy_is_closed(void)
{
    kept_open = open_and_empty();
    assert_works(close(dup(kept_open)));
}

static uint8_t *mapped;

/* The kernel has not sent the store when the write comes. */
static void a_mapping_is_changed(void)
{
    kept_open = disk_open(O_RDWR);
    mapped = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, kept_open, 0);
    ck_assert_msg(mapped != MAP_FAILED, "mmap: %m");
    empty();

    const int disk = disk_open(O_WRONLY);
    mapped[10] = ++model.bytes[10];
    model_write(disk, 5 * PAGE, PAGE);
    assert_works(close(disk));
    assert_works(munmap(mapped, PAGE));
}

static void (*const doubts[])(void) = {
    open_with_o_trunc,
    truncate_by_path,
    truncate_to_one_byte,
    another_process_empties,
    another_process_empties_later,
    another_process_writes_first,
    the_descriptor_writes,
    the_descriptor_reads,
    the_descriptor_extends,
    the_descriptor_fails_to_extend,
    the_descriptor_stays_open,
    only_a_copy_is_closed,
    a_mapping_is_changed,
};

START_TEST(in_any_doubt_the_disk_stays)
{
    start("", _i % 2);
    doubts[_i / 2]();
    write_a_byte();
    if (kept_open >= 0) {
        assert_works(close(kept_open));
    }
    write_a_byte();
    finish_with_the_byte();
}
END_TEST

START_TEST(zero_gaps_no_never_erases)
{
    start("zero_gaps=no", _i);
    empty_and_write();
    finish_with_the_byte();
}
END_TEST

START_TEST(a_later_process_with_the_same_id_erases_nothing)
{
    start("", 0);

    const pid_t id = in_child(fork(), empty);
    struct clone_args same = {.exit_signal = SIGCHLD, .set_tid = (uintptr_t)&id, .set_tid_size = 1};

    ck_assert_int_eq(in_child((pid_t)syscall(SYS_clone3, &same, sizeof same), write_a_byte), id);
    finish_with_the_byte();
}
END_TEST

/* To the daemon this process is 0, and its child has an id that is another's in /proc. */
static void empty_around_a_pid_namespace(void)
{
    assert_works(unshare(CLONE_NEWPID));
    start("", 0);
    model.bytes[somewhere] = 'x';
    in_child(fork(), empty_and_write);
    model_check_file(DISK);
    empty_and_write();
    model_check_file(DISK);
    process_kill(daemon_id);
}

START_TEST(callers_that_cannot_be_identified_erase_nothing)
{
    in_child(fork(), empty_around_a_pid_namespace);
}
END_TEST

static void check_the_file(void)
{
    model_check_file(DISK);
}

START_TEST(only_the_stat_of_an_image_creator_sees_an_empty_file)
{
    struct fsxattr attributes;
    struct stat status;

    start("", _i);
    const int disk = open_and_empty();
    model_check_file(DISK);
    assert_errno(fallocate(disk_open(O_WRONLY), 0, 0, PAGE), EOPNOTSUPP);
    ck_assert_int_eq(ioctl(disk, FS_IOC_FSGETXATTR, &attributes), -1);
    assert_works(fstat(disk, &status));
    ck_assert_int_eq(status.st_size, 0);
    ck_assert_int_eq(lseek(disk, 0, SEEK_END), size);
    in_child(fork(), check_the_file);
    assert_errno(fallocate(disk, 0, 0, (off_t)size + 1), EFBIG);
    assert_works(fallocate(disk, 0, 0, (off_t)somewhere));
    model_zero(0, somewhere);
    model_check_file(DISK);
    process_kill(daemon_id);
}
END_TEST

START_TEST(zero_gaps_all_zeroes_from_the_length_on)
{
    start("zero_gaps=all", _i);

    const int disk = disk_open(O_RDWR);
    assert_works(ftruncate(disk, (off_t)size));
    assert_errno(ftruncate(disk, (off_t)size + 1), EFBIG);
    model_check_file(DISK);
    assert_works(ftruncate(disk, 500001));
    model_zero(500001, size - 500001);
    model_check_file(DISK);
    assert_works(truncate(DISK, 2 * PAGE));
    model_zero(2 * PAGE, size - 2 * PAGE);
    model_check_file(DISK);
    assert_works(close(disk));
    open_with_o_trunc();
    model_zero(0, size);
    model_finish(daemon_id);
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("emptying");
    const TTest *const with_each_front[] = {
        the_process_that_emptied_finds_the_disk_zeroed_once,
        its_threads_count_as_one_and_do_not_zero_each_other,
        punching_a_hole_counts_as_its_write,
        zero_gaps_no_never_erases,
        only_the_stat_of_an_image_creator_sees_an_empty_file,
        zero_gaps_all_zeroes_from_the_length_on,
    };

    for (size_t i = 0; i < sizeof with_each_front / sizeof(void *); i++) {
        tcase_add_loop_test(tests, with_each_front[i], 0, COUNT(fronts));
    }
    tcase_add_loop_test(tests, in_any_doubt_the_disk_stays, 0, COUNT(doubts) * COUNT(fronts));
    if (geteuid() == 0) {
        tcase_add_test(tests, a_later_process_with_the_same_id_erases_nothing);
        tcase_add_test(tests, callers_that_cannot_be_identified_erase_nothing);
    }
    return harness_run();
}
