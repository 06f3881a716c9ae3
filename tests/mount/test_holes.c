/* Punching and zeroing ranges, and finding data and holes. */
#include "mount/support/model.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    PUNCH = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
};

static const int modes[] = {PUNCH, FALLOC_FL_ZERO_RANGE,
                            FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE};
static const size_t size = MIB + 1234;

static void zero(int disk, int mode, size_t offset, size_t length)
{
    assert_works(fallocate(disk, mode, (off_t)offset, (off_t)length));
    model_zero(offset, length);
}

static size_t allocated_bytes(void)
{
    struct stat status;

    assert_works(stat(IMAGE, &status));
    return (size_t)status.st_blocks * 512;
}

START_TEST(a_zeroed_range_reads_as_zeros)
{
    const struct {
        size_t offset, length;
    } ranges[] = {
        {0, 1},           {100, 200},        {PAGE - 1, 2},       {PAGE, PAGE},
        {PAGE, PAGE + 1}, {5000, 30 * PAGE}, {size - 5000, 5000}, {0, size},
    };

    model_create(IMAGE, size);
    const pid_t daemon = mount_start("cache_size=256K," LAZY);
    const int disk = disk_open(O_RDWR);

    /* Each range meets dirty pages, clean ones, and some that are not cached. */
    for (int i = 0; i < COUNT(ranges); i++) {
        model_write(disk, 0, size);
        assert_works(fsync(disk));
        model_check_range(disk, 0, 16 * PAGE);
        model_write(disk, ranges[i].offset, ranges[i].length < 9000 ? ranges[i].length : 9000);
        zero(disk, modes[_i], ranges[i].offset, ranges[i].length);
        model_check_file(DISK);
        assert_works(fsync(disk));
        model_check_file(IMAGE);
    }
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(a_punched_range_becomes_a_hole_in_the_image)
{
    model_create(IMAGE, size);
    const pid_t daemon = mount_start(LAZY);
    const int disk = disk_open(O_RDWR);

    model_write(disk, 0, size);
    zero(disk, PUNCH, 100, size - 200);
    assert_works(fsync(disk));
    ck_assert_uint_le(allocated_bytes(), size / 8);
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(fallocate_never_changes_the_size)
{
    model_create(IMAGE, size);
    const pid_t daemon = mount_start(LAZY);
    const int disk = disk_open(O_RDWR);

    assert_works(fallocate(disk, PUNCH, (off_t)size - 10, (off_t)MIB));
    model_zero(size - 10, 10);
    assert_works(fallocate(disk, PUNCH, (off_t)(2 * size), (off_t)MIB));
    ck_assert_int_eq(fallocate(disk, FALLOC_FL_ZERO_RANGE, (off_t)size - 10, (off_t)MIB), -1);
    assert_errno(fallocate(disk, 0, 0, (off_t)(2 * size)), EOPNOTSUPP);
    assert_errno(fallocate(disk, FALLOC_FL_KEEP_SIZE, 0, (off_t)PAGE), EOPNOTSUPP);
    /* The refusals have not made the kernel give up on fallocate. */
    zero(disk, PUNCH, 0, PAGE);
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

/* Walks the file as cp does, asserts that its holes hold only zeros, and returns their size. */
static size_t check_holes(int disk)
{
    size_t total = 0;

    for (off_t hole = lseek(disk, 0, SEEK_HOLE); hole != (off_t)size;) {
        assert_works(hole);
        const off_t data = lseek(disk, hole, SEEK_DATA);
        const off_t end = data == -1 && errno == ENXIO ? (off_t)size : data;

        ck_assert_int_gt(end, hole);
        for (off_t byte = hole; byte < end; byte++) {
            if (model.bytes[byte] != 0) {
                ck_abort_msg("data at %jd, in a hole from %jd", (intmax_t)byte, (intmax_t)hole);
            }
        }
        total += (size_t)(end - hole);
        hole = data == -1 ? end : lseek(disk, data, SEEK_HOLE);
    }
    return total;
}

START_TEST(no_hole_is_reported_where_there_is_data)
{
    static const char *const options[] = {"cache_size=4M", "cache_size=64K", "kernel_cache"};
    struct random random = random_stream((uint64_t)_i);

    model_create(IMAGE, size);
    const pid_t daemon = mount_start(LAZY ",%s", options[_i]);
    /* A descriptor that cannot be mapped leaves the daemon no excuse to report no holes. */
    const int disk = disk_open(O_WRONLY);

    ck_assert_uint_eq(check_holes(disk), 0);
    zero(disk, PUNCH, 0, size);
    ck_assert_uint_ge(check_holes(disk), size / 2);
    model_write(disk, size - 1, 1);
    for (int step = 0; step < 40; step++) {
        model_write(disk, random_below(&random, size - PAGE), 1 + random_below(&random, PAGE));
        check_holes(disk);
    }
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(no_hole_is_reported_under_a_changed_mapping)
{
    model_create(IMAGE, size);
    const pid_t daemon = mount_start("kernel_cache");
    const int disk = disk_open(O_RDWR);
    uint8_t *const mapped = mmap(NULL, size, PROT_WRITE, MAP_SHARED, disk, 0);

    ck_assert_msg(mapped != MAP_FAILED, "mmap: %m");
    zero(disk, PUNCH, 0, size);
    mapped[size / 2] = model.bytes[size / 2] = 1;
    check_holes(disk);
    assert_works(munmap(mapped, size));
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

START_TEST(seeking_stops_at_the_end)
{
    model_create(IMAGE, size);
    const pid_t daemon = mount_start(LAZY);
    const int disk = disk_open(O_RDONLY);

    ck_assert_int_eq(lseek(disk, 5000, SEEK_DATA), 5000);
    ck_assert_int_eq(lseek(disk, 5000, SEEK_HOLE), size);
    assert_errno(lseek(disk, (off_t)size, SEEK_DATA), ENXIO);
    assert_errno(lseek(disk, (off_t)size, SEEK_HOLE), ENXIO);
    assert_errno(lseek(disk, -1, SEEK_DATA), ENXIO);
    assert_works(close(disk));
    model_finish(daemon);
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("holes");

    tcase_add_loop_test(tests, a_zeroed_range_reads_as_zeros, 0, COUNT(modes));
    tcase_add_test(tests, a_punched_range_becomes_a_hole_in_the_image);
    tcase_add_test(tests, fallocate_never_changes_the_size);
    tcase_add_loop_test(tests, no_hole_is_reported_where_there_is_data, 0, 3);
    tcase_add_test(tests, no_hole_is_reported_under_a_changed_mapping);
    tcase_add_test(tests, seeking_stops_at_the_end);
    return harness_run();
}
