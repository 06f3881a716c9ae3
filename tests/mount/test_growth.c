/* What the kernel makes of a file that grows behind its back. */
#include "mount/support/fixture.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "control/protocol.h"

#define OLD_SIZE (16 * PAGE)
#define ROUNDS 20

static int disk;

static int open_disk(int flags)
{
    const int descriptor = open(DISK, flags);

    assert_works(descriptor);
    return descriptor;
}

static void assert_marked(off_t offset)
{
    char byte = 0;

    ck_assert_int_eq(pread(disk, &byte, 1, offset), 1);
    ck_assert_int_eq(byte, 'x');
}

/* Without blkcachectl's last step, so that the kernel goes on believing in the old size. */
static void grow_unnoticed(void)
{
    struct control_grow request = {0};
    const int image = open(IMAGE, O_WRONLY);
    const int root = open("mnt", O_RDONLY);

    ck_assert_int_eq(pwrite(image, "x", 1, 2 * OLD_SIZE - 1), 1);
    ck_assert_int_eq(ioctl(root, CONTROL_GROW, &request), 0);
    ck_assert_uint_eq(request.bytes, 2 * OLD_SIZE);
    assert_works(close(root));
    assert_works(close(image));
}

/* The kernel truncates to the size that it knows. With a bad buffer it has sent no write before. */
START_TEST(a_failed_write_at_the_old_end_zeroes_nothing)
{
    const pid_t daemon =
        mount_start("kernel_cache,size=%zu,zero_gaps=%s", OLD_SIZE, _i ? "all" : "yes");
    uint8_t *const bad = mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    const int direct = open_disk(O_WRONLY | O_DIRECT);

    disk = open_disk(O_RDWR);
    ck_assert_int_eq(pwrite(disk, "x", 1, 0), 1);
    if (_i == 0) {
        assert_works(ftruncate(direct, 0));
    }
    grow_unnoticed();
    assert_errno(pwrite(direct, bad, PAGE, OLD_SIZE), EFAULT);
    assert_works(close(direct));
    assert_works(close(disk));
    mount_stop(daemon);

    disk = open(IMAGE, O_RDONLY);
    assert_marked(0);
    assert_marked(2 * OLD_SIZE - 1);
    assert_works(close(disk));
}
END_TEST

START_TEST(a_real_truncate_to_the_old_size_still_counts)
{
    const pid_t daemon = mount_start("size=%zu,zero_gaps=all", OLD_SIZE);
    char byte = 1;

    disk = open_disk(O_RDWR);
    grow_unnoticed();
    /* The first tells the kernel the size. Only root's daemon is sure to see who is asking. */
    for (int turn = geteuid() == 0; turn < 2; turn++) {
        assert_works(ftruncate(disk, OLD_SIZE));
    }
    ck_assert_int_eq(pread(disk, &byte, 1, 2 * OLD_SIZE - 1), 1);
    ck_assert_int_eq(byte, 0);
    assert_works(close(disk));
    mount_stop(daemon);
}
END_TEST

static atomic_bool grown;

static void grow_or_keep_writing(size_t index)
{
    const volatile uint8_t *const mapped =
        mmap(NULL, OLD_SIZE + ROUNDS * PAGE, PROT_READ, MAP_PRIVATE, disk, 0);
    char size[32];

    ck_assert(mapped != MAP_FAILED);
    for (size_t round = 1; index == 0 && round <= ROUNDS; round++) {
        snprintf(size, sizeof size, "%zu", OLD_SIZE + round * PAGE);
        ck_assert_int_eq(
            process_wait(process_start((const char *[]){"blkcachectl", "grow", "mnt", size, NULL})),
            0);
        ck_assert_uint_eq(mapped[OLD_SIZE + round * PAGE - 1], 0); /* or SIGBUS */
    }
    if (index == 0) {
        grown = true;
    }
    while (!grown) {
        assert_works(pwrite(disk, "x", 1, 0));
    }
    assert_works(munmap((void *)mapped, OLD_SIZE + ROUNDS * PAGE));
}

START_TEST(a_mapping_has_the_new_size_when_grow_returns_in_spite_of_writes)
{
    const pid_t daemon = mount_start("size=%zu%s", OLD_SIZE, _i ? ",kernel_cache" : "");

    disk = open_disk(O_RDWR);
    run_threads(3, grow_or_keep_writing);
    assert_works(close(disk));
    mount_stop(daemon);
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("growth");

    tcase_add_loop_test(tests, a_failed_write_at_the_old_end_zeroes_nothing, 0, 2);
    tcase_add_test(tests, a_real_truncate_to_the_old_size_still_counts);
    tcase_add_loop_test(tests, a_mapping_has_the_new_size_when_grow_returns_in_spite_of_writes, 0,
                        2);
    return harness_run();
}
