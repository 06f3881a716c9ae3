/* Many requests at once through the smallest cache, with each policy. */
#include "mount/support/model.h"
#include "support/policies.h"

#include <fcntl.h>
#include <unistd.h>

enum {
    SLICE_WRITERS = 8,
    SLICE_BYTES = 509,
    SLICE_ROUNDS = 400,
    LARGE_WRITERS = 32
};

/* The last thread keeps evicting the page that the others write their slices of. */
static void write_slice_or_evict(size_t thread)
{
    const int disk = disk_open(O_RDWR);
    const size_t slice = 3 + thread * SLICE_BYTES;

    for (size_t round = 0; round < SLICE_ROUNDS; round++) {
        if (thread == SLICE_WRITERS) {
            model_check_range(disk, (1 + round % 3 * 20) * PAGE, 20 * PAGE);
        } else {
            model_check_range(disk, slice, SLICE_BYTES);
            model_write(disk, slice, SLICE_BYTES);
        }
    }
    assert_works(close(disk));
}

START_TEST(unaligned_writes_to_one_page_all_survive)
{
    model_create(IMAGE, 64 * PAGE);
    const pid_t daemon = mount_start("cache_size=64K,policy=%s", policy_names()[_i]);

    run_threads(SLICE_WRITERS + 1, write_slice_or_evict);
    model_finish(daemon);
}
END_TEST

/* All threads start each page cold, and race to load it. */
static void write_slice_of_each_page(size_t thread)
{
    const int disk = disk_open(O_RDWR);

    for (size_t page = 0; page < model.size / PAGE; page++) {
        model_write(disk, page * PAGE + 3 + thread * SLICE_BYTES, SLICE_BYTES);
    }
    assert_works(close(disk));
}

START_TEST(unaligned_writes_to_a_loading_page_all_survive)
{
    model_create(IMAGE, MIB);
    const pid_t daemon = mount_start("cache_size=64K,policy=%s", policy_names()[_i]);

    run_threads(SLICE_WRITERS, write_slice_of_each_page);
    model_finish(daemon);
}
END_TEST

/* Neighbours share a page, and half of them read while the others write. */
static void move_one_mebibyte(size_t thread)
{
    const int disk = disk_open(O_RDWR);
    const size_t offset = 100 + thread * MIB;

    if (thread % 2 == 0) {
        model_check_range(disk, offset, MIB);
    }
    model_write(disk, offset, MIB);
    model_check_range(disk, offset, MIB);
    assert_works(close(disk));
}

START_TEST(many_requests_larger_than_the_cache_all_finish)
{
    model_create(IMAGE, LARGE_WRITERS * MIB + 200);
    const pid_t daemon = mount_start("cache_size=64K,policy=%s", policy_names()[_i]);

    run_threads(LARGE_WRITERS, move_one_mebibyte);
    mount_stop(daemon);
    model_check_file(IMAGE);
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("contention");

    tcase_add_loop_test(tests, unaligned_writes_to_one_page_all_survive, 0, policy_count());
    tcase_add_loop_test(tests, unaligned_writes_to_a_loading_page_all_survive, 0, policy_count());
    tcase_add_loop_test(tests, many_requests_larger_than_the_cache_all_finish, 0, policy_count());
    return harness_run();
}
