/* The mounted file acts like a disk: sizes, its end, mappings, and what it refuses. */
#include "mount/support/model.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <unistd.h>

static const char *const fronts[] = {"", ",kernel_cache"};
static const size_t sizes[] = {1, 511, PAGE - 1, PAGE, PAGE + 1, 20 * PAGE + 512, MIB + 3};
static const size_t odd_size = 40 * PAGE + 1234;

START_TEST(any_size_is_kept_to_the_byte)
{
    model_create(IMAGE, sizes[_i]);
    const pid_t daemon = mount_start("cache_size=64K");
    const int disk = disk_open(O_RDWR);

    model_check_file(DISK);
    ck_assert_int_eq(lseek(disk, 0, SEEK_END), model.size);
    model_write(disk, 0, model.size);
    assert_works(fsync(disk));
    model_check_file(IMAGE);
    model_write(disk, model.size - 1, 1);
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(reads_and_writes_take_any_offset_and_length)
{
    static const size_t edges[] = {0, 1, 511, PAGE - 1, PAGE, PAGE + 1, 3 * PAGE, 17 * PAGE + 7};

    model_create(IMAGE, odd_size);
    const pid_t daemon = mount_start("cache_size=64K%s", fronts[_i]);
    const int disk = disk_open(O_RDWR);

    for (int offset = 0; offset < COUNT(edges); offset++) {
        for (int length = 1; length < COUNT(edges); length++) {
            model_write(disk, edges[offset], edges[length]);
            model_check_range(disk, edges[offset], edges[length]);
            model_check_range(disk, 0, model.size);
        }
    }
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(a_read_at_the_end_is_short_and_then_empty)
{
    uint8_t bytes[2 * PAGE];

    model_create(IMAGE, odd_size);
    const pid_t daemon = mount_start("cache_size=64K%s", fronts[_i]);
    const int disk = disk_open(O_RDONLY);

    assert_works(lseek(disk, -100, SEEK_END));
    ck_assert_int_eq(read(disk, bytes, sizeof bytes), 100);
    ck_assert_mem_eq(bytes, model.bytes + model.size - 100, 100);
    ck_assert_int_eq(read(disk, bytes, sizeof bytes), 0);
    ck_assert_int_eq(pread(disk, bytes, sizeof bytes, (off_t)1 << 62), 0);
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(a_write_across_the_end_stores_what_fits)
{
    uint8_t bytes[2 * PAGE];

    memset(bytes, 'x', sizeof bytes);
    model_create(IMAGE, odd_size);
    const pid_t daemon = mount_start("cache_size=64K%s", fronts[_i]);
    const int disk = disk_open(O_WRONLY);
    const int appender = disk_open(O_WRONLY | O_APPEND);

    assert_works(lseek(disk, -100, SEEK_END));
    ck_assert_int_eq(write(disk, bytes, sizeof bytes), 100);
    memset(model.bytes + model.size - 100, 'x', 100);
    assert_errno(write(disk, bytes, sizeof bytes), ENOSPC);
    assert_errno(pwrite(disk, bytes, 1, (off_t)1 << 62), ENOSPC);
    assert_errno(write(appender, bytes, 1), ENOSPC);
    assert_works(close(appender));
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(the_folder_and_the_files_owner_cannot_be_changed)
{
    model_create(IMAGE, PAGE);
    const pid_t daemon = mount_start("cache_size=64K");

    assert_errno(open("mnt/other", O_WRONLY | O_CREAT | O_CLOEXEC, 0600), EPERM);
    assert_errno(mkdir("mnt/other", 0700), EPERM);
    assert_errno(mkfifo("mnt/other", 0600), EPERM);
    assert_errno(symlink("disk", "mnt/other"), EPERM);
    assert_errno(link(DISK, "mnt/other"), EPERM);
    assert_errno(rename(DISK, "mnt/other"), EPERM);
    assert_errno(unlink(DISK), EPERM);
    assert_errno(chmod(DISK, 0666), EPERM);
    assert_errno(chown(DISK, getuid() + 1, (gid_t)-1), EPERM);
    assert_errno(chown(DISK, (uid_t)-1, getgid() + 54321), EPERM);
    assert_errno(access("mnt/other", F_OK), ENOENT);
    model_finish(daemon);
}
END_TEST

START_TEST(setting_times_succeeds)
{
    const struct timespec times[] = {{.tv_sec = 1000}, {.tv_sec = 2000}};

    model_create(IMAGE, PAGE);
    const pid_t daemon = mount_start("cache_size=64K");

    assert_works(utimensat(AT_FDCWD, DISK, NULL, 0));
    assert_works(utimensat(AT_FDCWD, DISK, times, 0));
    model_finish(daemon);
}
END_TEST

START_TEST(a_shared_mapping_reads_and_writes_the_file)
{
    model_create(IMAGE, odd_size);
    const pid_t daemon = mount_start("cache_size=64K,%s%s", LAZY, fronts[_i]);
    const int disk = disk_open(O_RDWR);
    uint8_t *const mapped = mmap(NULL, model.size, PROT_READ | PROT_WRITE, MAP_SHARED, disk, 0);

    ck_assert_msg(mapped != MAP_FAILED, "mmap: %m");
    ck_assert(memcmp(mapped, model.bytes, model.size) == 0);

    model_write(disk, 5000, 10000);
    ck_assert(memcmp(mapped, model.bytes, model.size) == 0);

    memset(mapped + 100, 'a', 3 * PAGE);
    memset(model.bytes + 100, 'a', 3 * PAGE);
    assert_works(msync(mapped, model.size, MS_SYNC));
    model_check_file(IMAGE);

    /* The mapping outlives its descriptor, and its last change is never synced. */
    assert_works(close(disk));
    mapped[model.size - 1] = ++model.bytes[model.size - 1];
    assert_works(munmap(mapped, model.size));
    model_finish(daemon);
}
END_TEST

static bool kernel_maps_direct_files(void)
{
    struct utsname system;

    return uname(&system) == 0 && strverscmp(system.release, "6.6") >= 0;
}

START_TEST(a_forced_unmount_reports_a_mapped_page_that_it_could_not_write)
{
    model_create(IMAGE, 2 * MIB);
    const pid_t daemon = mount_start("log_level=error");
    const int disk = disk_open(O_RDWR);
    uint8_t *const mapped = mmap(NULL, 2 * MIB, PROT_WRITE, MAP_SHARED, disk, 0);
    const struct rlimit limit = {MIB, MIB};
    const char *const unmount[] = {"blkcachectl", "unmount", "--force", "mnt", NULL};

    ck_assert_msg(mapped != MAP_FAILED, "mmap: %m");
    assert_works(close(disk));
    assert_works(prlimit(daemon, RLIMIT_FSIZE, &limit, NULL));
    mapped[MIB + PAGE] = 1;
    ck_assert_int_eq(process_wait(process_start(unmount)), 1);
    ck_assert_int_eq(process_wait(daemon), 1);
    assert_works(munmap(mapped, 2 * MIB));
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("file");

    tcase_add_loop_test(tests, any_size_is_kept_to_the_byte, 0, COUNT(sizes));
    tcase_add_loop_test(tests, reads_and_writes_take_any_offset_and_length, 0, COUNT(fronts));
    tcase_add_loop_test(tests, a_read_at_the_end_is_short_and_then_empty, 0, COUNT(fronts));
    tcase_add_loop_test(tests, a_write_across_the_end_stores_what_fits, 0, COUNT(fronts));
    tcase_add_test(tests, the_folder_and_the_files_owner_cannot_be_changed);
    tcase_add_test(tests, setting_times_succeeds);
    tcase_add_loop_test(tests, a_shared_mapping_reads_and_writes_the_file,
                        kernel_maps_direct_files() ? 0 : 1, COUNT(fronts));
    tcase_add_test(tests, a_forced_unmount_reports_a_mapped_page_that_it_could_not_write);
    return harness_run();
}
