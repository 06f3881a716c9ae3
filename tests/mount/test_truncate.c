/* A truncate keeps the data, except in gaps that the truncating descriptor then leaves. */
#include "mount/support/model.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

static const size_t size = MIB + 1234;
static const char *const fronts[] = {"", ",kernel_cache"};

static pid_t daemon_id;
static int disk;

/* Reads the whole file, so that a kernel cache holds the old bytes. */
static void start(const char *options, int front)
{
    model_create(IMAGE, size);
    daemon_id = mount_start("%s%s", options, fronts[front]);
    model_check_file(DISK);
}

static void start_and_open(int front, int flags)
{
    start("cache_size=256K", front);
    disk = disk_open(flags);
}

static void finish(void)
{
    assert_works(close(disk));
    model_finish(daemon_id);
}

START_TEST(a_truncate_alone_changes_nothing)
{
    start_and_open(_i, O_RDWR | O_TRUNC);
    model_check_file(DISK);
    assert_works(close(disk));
    disk = disk_open(O_RDWR);
    assert_works(ftruncate(disk, (off_t)size));
    assert_works(ftruncate(disk, 5000));
    assert_works(truncate(DISK, 0));
    assert_works(truncate(DISK, 70000));
    finish();
}
END_TEST

START_TEST(a_truncate_beyond_the_size_is_refused)
{
    start_and_open(_i, O_RDWR | O_TRUNC);
    assert_errno(ftruncate(disk, (off_t)size + 1), EFBIG);
    assert_errno(truncate(DISK, (off_t)1 << 62), EFBIG);
    finish();
}
END_TEST

START_TEST(skipped_ranges_become_zeros_and_the_rest_stays)
{
    start_and_open(_i, O_WRONLY | O_TRUNC);
    model_zero(0, 600000);
    model_write(disk, 10000, 100);
    model_write(disk, 10200, 5000);
    model_write(disk, 50, 100);
    model_write(disk, 600000, 1);
    finish();
}
END_TEST

START_TEST(bytes_below_the_truncated_length_stay)
{
    start_and_open(_i, O_RDWR);
    assert_works(ftruncate(disk, 5000));
    model_zero(5000, 15000);
    model_write(disk, 20000, 100);
    finish();
}
END_TEST

START_TEST(extending_zeroes_what_it_covers)
{
    start_and_open(_i, O_WRONLY | O_TRUNC);
    model_write(disk, 0, 100);
    assert_works(ftruncate(disk, 300001));
    model_zero(100, 300001 - 100);
    finish();
}
END_TEST

START_TEST(extending_after_a_second_truncate_zeroes_again)
{
    start_and_open(_i, O_WRONLY | O_TRUNC);
    model_write(disk, 0, 20000);
    assert_works(ftruncate(disk, 5000));
    assert_works(ftruncate(disk, 10000));
    model_zero(5000, 5000);
    finish();
}
END_TEST

START_TEST(the_truncating_descriptor_reads_its_zeros_at_once)
{
    start_and_open(_i, O_RDWR | O_TRUNC);
    model_zero(0, 100000);
    model_write(disk, 100000, 100);
    model_check_range(disk, 0, 100100);
    finish();
}
END_TEST

START_TEST(zero_gaps_no_leaves_the_gaps_alone)
{
    start("zero_gaps=no", _i);
    disk = disk_open(O_WRONLY | O_TRUNC);
    model_write(disk, 10000, 100);
    assert_works(ftruncate(disk, 300000));
    finish();
}
END_TEST

/* The other descriptor has truncated too in the second half of the runs. */
START_TEST(a_write_through_another_descriptor_cancels_the_zeroing)
{
    start_and_open(_i % 2, O_WRONLY | O_TRUNC);
    const int other = disk_open(_i < 2 ? O_WRONLY : O_WRONLY | O_TRUNC);

    model_write(other, 0, 5000);
    assert_works(close(other));
    model_write(disk, 100000, 100);
    assert_works(ftruncate(disk, 300000));
    finish();
}
END_TEST

START_TEST(a_read_through_another_descriptor_does_not)
{
    start_and_open(_i, O_WRONLY | O_TRUNC);
    model_check_file(DISK);
    model_zero(0, 100000);
    model_write(disk, 100000, 100);
    finish();
}
END_TEST

START_TEST(the_zeroing_ends_with_its_descriptor)
{
    start_and_open(_i, O_WRONLY | O_TRUNC);
    assert_works(close(disk));
    disk = disk_open(O_WRONLY);
    model_write(disk, 100000, 100);
    finish();
}
END_TEST

static void truncate_by_path(size_t index)
{
    (void)index;
    assert_works(truncate(DISK, 0));
}

START_TEST(another_threads_truncate_is_not_the_descriptors)
{
    start_and_open(_i, O_WRONLY);
    run_threads(1, truncate_by_path);
    model_write(disk, 100000, 100);
    finish();
}
END_TEST

START_TEST(a_truncate_by_path_is_not_a_used_descriptors)
{
    start_and_open(_i, O_RDWR);
    model_write(disk, 0, 100);
    truncate_by_path(0);
    model_write(disk, 100000, 100);
    finish();
}
END_TEST

START_TEST(o_trunc_belongs_to_the_descriptor_that_it_opened)
{
    start_and_open(_i, O_WRONLY);
    const int truncating = disk_open(O_WRONLY | O_TRUNC);

    model_write(disk, 100000, 100);
    assert_works(close(truncating));
    finish();
}
END_TEST

enum {
    STRIDE = 1000,
    STRIDES = 1000
};

static void write_next_strides(size_t index)
{
    static atomic_size_t next;

    (void)index;
    for (size_t stride; (stride = atomic_fetch_add(&next, 1)) < STRIDES;) {
        model_zero(stride * STRIDE, STRIDE / 2);
        model_write(disk, stride * STRIDE + STRIDE / 2, STRIDE / 2);
    }
}

START_TEST(parallel_writes_do_not_zero_each_other)
{
    start_and_open(_i, O_WRONLY | O_TRUNC);
    run_threads(8, write_next_strides);
    finish();
}
END_TEST

static uint8_t *map_first_page(void)
{
    uint8_t *const mapped = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, disk, 0);

    ck_assert_msg(mapped != MAP_FAILED, "mmap: %m");
    return mapped;
}

START_TEST(a_dirty_mapped_page_does_not_undo_the_zeros_of_a_gap)
{
    start_and_open(_i, O_RDWR);
    assert_works(ftruncate(disk, 100));

    uint8_t *const mapped = map_first_page();
    mapped[10] = ++model.bytes[10];
    model_zero(100, 2 * PAGE - 100);
    model_write(disk, 2 * PAGE, 1);
    assert_works(munmap(mapped, PAGE));
    finish();
}
END_TEST

START_TEST(a_descriptors_own_mapping_does_not_cancel_its_zeroing)
{
    start_and_open(_i, O_RDWR | O_TRUNC);
    assert_works(ftruncate(disk, PAGE));
    model_zero(0, 2 * PAGE);

    uint8_t *const mapped = map_first_page();
    mapped[10] = model.bytes[10] = 1;
    assert_works(msync(mapped, PAGE, MS_SYNC));
    assert_works(munmap(mapped, PAGE));
    assert_works(ftruncate(disk, 2 * PAGE));
    finish();
}
END_TEST

START_TEST(a_long_gap_has_left_the_kernels_cache_when_its_write_returns)
{
    const size_t large = 96 * MIB;

    model_create(IMAGE, large);
    daemon_id = mount_start("kernel_cache,cache_size=1M");
    model_check_file(DISK);
    model_zero(0, large - 100);
    disk = disk_open(O_RDWR | O_TRUNC);
    model_write(disk, large - 100, 1);
    model_check_range(disk, large - 2 * PAGE, 2 * PAGE);
    assert_works(close(disk));
    mount_stop(daemon_id);
}
END_TEST

static atomic_bool written;

static void write_after_gaps_or_keep_reading(size_t index)
{
    uint8_t byte;

    for (int round = 0; index == 0 && round < 200; round++) {
        model_check_range(disk, 100, 4);
        assert_works(ftruncate(disk, 0));
        model_write(disk, 100, 4);
        model_check_range(disk, 100, 4);
    }
    if (index == 0) {
        written = true;
    }
    while (!written) {
        assert_works(pread(disk, &byte, 1, 0));
    }
}

START_TEST(a_reader_cannot_bring_back_a_page_without_the_write_after_its_gap)
{
    start_and_open(_i, O_RDWR);
    model_zero(0, 100);
    run_threads(2, write_after_gaps_or_keep_reading);
    finish();
}
END_TEST

/* With a bad buffer the daemon sees no write, and after fcntl no O_DIRECT either. */
START_TEST(a_failed_write_at_the_end_zeroes_nothing)
{
    const bool bad_buffer = (_i & 2) != 0;
    const bool direct_later = (_i & 4) != 0 && geteuid() == 0;
    uint8_t *const bytes =
        mmap(NULL, PAGE, bad_buffer ? PROT_NONE : PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    start_and_open(_i % 2, O_WRONLY | O_TRUNC | (direct_later ? 0 : O_DIRECT));
    assert_works(fcntl(disk, F_SETFL, O_DIRECT));
    ck_assert_int_eq(write_asynchronously(disk, bytes, PAGE, size), bad_buffer ? -EFAULT : -ENOSPC);
    assert_errno(pwrite(disk, bytes, PAGE, (off_t)size), bad_buffer ? EFAULT : ENOSPC);
    model_check_file(DISK);

    /* A real one still counts, if the daemon may look at its caller. */
    if (ftruncate(disk, (off_t)size) == 0) {
        model_zero(0, size);
    } else {
        ck_assert(errno == EPERM && geteuid() != 0);
    }
    finish();
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("truncate");
    const TTest *const with_each_front[] = {
        a_truncate_alone_changes_nothing,
        a_truncate_beyond_the_size_is_refused,
        skipped_ranges_become_zeros_and_the_rest_stays,
        bytes_below_the_truncated_length_stay,
        extending_zeroes_what_it_covers,
        extending_after_a_second_truncate_zeroes_again,
        the_truncating_descriptor_reads_its_zeros_at_once,
        zero_gaps_no_leaves_the_gaps_alone,
        a_read_through_another_descriptor_does_not,
        the_zeroing_ends_with_its_descriptor,
        another_threads_truncate_is_not_the_descriptors,
        a_truncate_by_path_is_not_a_used_descriptors,
        o_trunc_belongs_to_the_descriptor_that_it_opened,
        parallel_writes_do_not_zero_each_other,
        a_dirty_mapped_page_does_not_undo_the_zeros_of_a_gap,
        a_descriptors_own_mapping_does_not_cancel_its_zeroing,
        a_reader_cannot_bring_back_a_page_without_the_write_after_its_gap,
    };

    for (size_t i = 0; i < sizeof with_each_front / sizeof(void *); i++) {
        tcase_add_loop_test(tests, with_each_front[i], 0, COUNT(fronts));
    }
    tcase_add_loop_test(tests, a_write_through_another_descriptor_cancels_the_zeroing, 0,
                        2 * COUNT(fronts));
    tcase_add_test(tests, a_long_gap_has_left_the_kernels_cache_when_its_write_returns);
    tcase_add_loop_test(tests, a_failed_write_at_the_end_zeroes_nothing, 0, 8);
    return harness_run();
}
