/*
 * Threads read, write, zero and sync at random through a tiny cache, against a plain byte array.
 * They take turns on stripes that do not end at page boundaries, so neighbours share pages.
 */
#include "mount/support/model.h"
#include "support/policies.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    THREADS = 6,
    STEPS = 500,
    STRIPES = 96,
    STRIPE_BYTES = 5003
};

static const char *const variants[] = {
    ("cache_size=64K," LAZY),
    "cache_size=64K,io_engine=threads,image_io=buffered,dirty_ratio=100",
    "cache_size=256K,write_mode=writethrough,io_depth=2",
    "cache_size=256K,kernel_cache",
};

static pthread_mutex_t stripes[STRIPES];
static uint64_t run;

/* Direct I/O where possible: buffered reads that race with the daemon's writes can go stale. */
static void check_image(size_t offset, size_t length)
{
    const size_t start = offset / PAGE * PAGE;
    const size_t span = (offset + length - start + PAGE - 1) / PAGE * PAGE;
    uint8_t *const pages = aligned_alloc(PAGE, span);
    int image = open(IMAGE, O_RDONLY | O_CLOEXEC | O_DIRECT);

    if (image == -1) {
        image = open(IMAGE, O_RDONLY | O_CLOEXEC);
    }
    ck_assert_int_ge(pread(image, pages, span, (off_t)start), offset + length - start);
    ck_assert_msg(memcmp(pages + offset - start, model.bytes + offset, length) == 0,
                  "after a sync, the image differs in the %zu bytes at %zu", length, offset);
    assert_works(close(image));
    free(pages);
}

static void check_first_data(int disk, size_t offset, size_t length)
{
    const off_t data = lseek(disk, (off_t)offset, SEEK_DATA);

    ck_assert(data != -1 || errno == ENXIO);
    for (size_t byte = offset; byte < offset + length && (data == -1 || byte < (size_t)data);
         byte++) {
        if (model.bytes[byte] != 0) {
            ck_abort_msg("SEEK_DATA from %zu skipped the data at %zu", offset, byte);
        }
    }
}

static void act(struct random *random, int disk, size_t offset, size_t length)
{
    const uint64_t choice = random_below(random, 100);

    if (choice < 42) {
        model_check_range(disk, offset, length);
    } else if (choice < 86) {
        model_write(disk, offset, length);
    } else if (choice < 94) {
        const int mode = choice % 2 == 0 ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE;

        assert_works(fallocate(disk, mode | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)length));
        model_zero(offset, length);
    } else if (choice < 97) {
        check_first_data(disk, offset, length);
    } else {
        assert_works(choice % 2 == 0 ? fsync(disk) : fdatasync(disk));
        check_image(offset, length);
    }
}

static void work(size_t thread)
{
    struct random random = random_stream(run * THREADS + thread);
    const int disk = disk_open(O_RDWR);

    for (int step = 0; step < STEPS; step++) {
        const size_t longest = random_below(&random, 16) == 0 ? 30 * PAGE : 3 * PAGE;
        const size_t offset = random_below(&random, model.size);
        const size_t room = model.size - offset;
        const size_t length = 1 + random_below(&random, longest < room ? longest : room);
        const size_t first = offset / STRIPE_BYTES;
        const size_t last = (offset + length - 1) / STRIPE_BYTES;

        for (size_t stripe = first; stripe <= last; stripe++) {
            pthread_mutex_lock(&stripes[stripe]);
        }
        act(&random, disk, offset, length);
        for (size_t stripe = first; stripe <= last; stripe++) {
            pthread_mutex_unlock(&stripes[stripe]);
        }
    }
    assert_works(close(disk));
}

START_TEST(the_file_follows_the_model)
{
    run = (uint64_t)_i;
    for (size_t stripe = 0; stripe < STRIPES; stripe++) {
        pthread_mutex_init(&stripes[stripe], NULL);
    }
    model_create(IMAGE, (size_t)STRIPES * STRIPE_BYTES);
    const pid_t daemon = mount_start("policy=%s,%s", policy_names()[_i % policy_count()],
                                     variants[_i / policy_count()]);

    run_threads(THREADS, work);
    model_finish(daemon);
}
END_TEST

int main(void)
{
    TCase *const tests = fixture_begin("model");

    tcase_add_loop_test(tests, the_file_follows_the_model, 0, policy_count() * COUNT(variants));
    return harness_run();
}
