/* The mounted file acts like a disk: sizes, its end, mappings, and what it refuses. */
#include "mount/support/model.h"

#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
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

START_TEST(a_chmod_or_chown_that_changes_nothing_succeeds)
{
    model_create(IMAGE, PAGE);
    const pid_t daemon = mount_start("mode=640");

    assert_works(chmod(DISK, 0640));
    assert_works(chown(DISK, getuid(), getgid()));
    assert_works(chown(DISK, (uid_t)-1, getgid()));
    assert_works(chmod("mnt", 0755));
    assert_errno(chmod(DISK, 04640), EPERM);
    assert_errno(chmod("mnt", 0640), EPERM);
    model_finish(daemon);
}
END_TEST

static struct stat status_of_disk(void)
{
    struct stat status;

    assert_works(stat(DISK, &status));
    return status;
}

START_TEST(the_file_has_the_images_mtime_until_it_changes)
{
    const struct timespec times[] = {{.tv_sec = 1000}, {.tv_sec = 2000}};

    model_create(IMAGE, PAGE);
    assert_works(utimensat(AT_FDCWD, IMAGE, times, 0));
    const pid_t daemon = mount_start(LAZY);
    const int disk = disk_open(O_WRONLY);

    ck_assert_int_eq(status_of_disk().st_mtime, 2000);
    model_write(disk, 0, 1);
    ck_assert_int_gt(status_of_disk().st_mtime, 2000);
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

static void assert_uses_about(size_t bytes)
{
    const size_t used = (size_t)status_of_disk().st_blocks * 512;

    ck_assert_uint_ge(used, bytes);
    ck_assert_uint_lt(used, bytes + MIB / 2);
}

START_TEST(the_files_blocks_follow_writes_and_holes)
{
    model_create("unused", 2 * MIB);
    const pid_t daemon = mount_start("size=16M,%s%s", LAZY, fronts[_i]);
    const int disk = disk_open(O_WRONLY);

    assert_uses_about(0);
    for (int round = 0; round < 2; round++) {
        model_write(disk, 0, 2 * MIB);
        ck_assert_uint_ge(status_of_disk().st_blocks * 512, 2 * MIB);
        assert_works(fsync(disk));
        assert_uses_about(2 * MIB);
    }
    assert_works(fallocate(disk, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, MIB));
    assert_uses_about(MIB);
    assert_works(close(disk));
    mount_stop(daemon);
}
END_TEST

static uint32_t image_error;
static pid_t failing_daemon;

/* The filter binds this thread alone, and the daemon that it starts. */
static void mount_with_failing_calls(size_t index)
{
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_preadv, 4, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_pwritev, 3, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_fallocate, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_fdatasync, 1, 0),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | image_error),
    };

    (void)index;
    assert_works(
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(steps), steps}));
    failing_daemon = mount_start("io_engine=threads,zero_gaps=all,log_file=log");
}

START_TEST(an_error_that_the_kernel_cannot_take_becomes_eio)
{
    static const uint32_t errors[] = {512, 524, ENOSYS};

    image_error = errors[_i];
    model_create(IMAGE, MIB);
    run_threads(1, mount_with_failing_calls);
    const int disk = disk_open(O_RDWR);

    assert_errno(pread(disk, model.bytes, PAGE, 0), EIO);
    assert_errno(pwrite(disk_open(O_WRONLY | O_DSYNC), model.bytes, PAGE, 0), EIO);
    model_write(disk, PAGE, PAGE);
    assert_errno(fsync(disk), EIO);
    assert_errno(fsync(disk), EIO);
    assert_errno(fallocate(disk, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 8 * PAGE, PAGE), EIO);
    assert_errno(ftruncate(disk, 16 * PAGE), EIO);
    assert_errno(close(disk), EIO);
    process_kill(failing_daemon);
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
    tcase_add_test(tests, a_chmod_or_chown_that_changes_nothing_succeeds);
    tcase_add_test(tests, the_file_has_the_images_mtime_until_it_changes);
    tcase_add_loop_test(tests, the_files_blocks_follow_writes_and_holes, 0, COUNT(fronts));
    /* Others would have to give up the privileges that fusermount3 needs. */
    if (geteuid() == 0) {
        tcase_add_loop_test(tests, an_error_that_the_kernel_cannot_take_becomes_eio, 0, 3);
    }
    tcase_add_loop_test(tests, a_shared_mapping_reads_and_writes_the_file,
                        kernel_maps_direct_files() ? 0 : 1, COUNT(fronts));
    tcase_add_test(tests, a_forced_unmount_reports_a_mapped_page_that_it_could_not_write);
    return harness_run();
}
