/* The warm file's format. tests/mount/warm_file.sh has the sample of each version. */
#include "config.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "support/fixture.h"
#include "volume/warm_file.h"

#define IMAGE_BYTES (UINT64_C(1) << 50 | 1)
#define MAGIC_BYTES 8
#define MOST_PAGES 3000

static struct place_of_file place;
static page_id pages[MOST_PAGES];

/* Returns the file's size. */
static off_t write_list(uint32_t count)
{
    struct random random = random_stream(count);
    char path[PATH_MAX];
    struct stat status;

    for (uint32_t i = 0; i < count; i++) {
        pages[i] =
            i == 0 ? IMAGE_BYTES / PAGE_BYTES : random_below(&random, IMAGE_BYTES / PAGE_BYTES);
    }
    harness_scratch_path(path, sizeof path);
    replace_find_place(path, &place);
    ck_assert_int_eq(warm_file_write(&place, &(struct warm_list){IMAGE_BYTES, pages, count}), 0);
    ck_assert_int_eq(stat(place.file, &status), 0);
    ck_assert_uint_eq(status.st_mode & 0777, 0600);
    return status.st_size;
}

static enum warm_verdict verdict_for(uint64_t image_bytes)
{
    struct warm_list list = {.image_bytes = image_bytes};
    const enum warm_verdict verdict = warm_file_read(place.file, 5, &list);

    REQUIRE(verdict == WARM_GOOD || (list.count == 0 && list.pages == NULL), "pages of a bad file");
    free(list.pages);
    return verdict;
}

static const uint32_t counts[] = {0, 1, 1024, MOST_PAGES};

START_TEST(the_hottest_pages_come_back)
{
    const uint32_t count = counts[_i];

    ck_assert_int_eq(write_list(count), 36 + 8 * count);
    for (uint32_t limit = 16; limit < 10000; limit *= 16) {
        struct warm_list list = {.image_bytes = IMAGE_BYTES};

        ck_assert_int_eq(warm_file_read(place.file, limit, &list), WARM_GOOD);
        ck_assert_uint_eq(list.count, min_u32(count, limit));
        ck_assert_int_eq(memcmp(list.pages, pages, list.count * sizeof *pages), 0);
        free(list.pages);
    }
    ck_assert_int_eq(verdict_for(IMAGE_BYTES - 1), WARM_OTHER_IMAGE);
    ck_assert_int_eq(verdict_for(IMAGE_BYTES + 1), WARM_GOOD);
    unlink(place.file);
    ck_assert_int_eq(verdict_for(IMAGE_BYTES), WARM_MISSING);
}
END_TEST

START_TEST(every_flipped_bit_and_every_other_length_is_noticed)
{
    const off_t size = write_list(12);
    const int file = open(place.file, O_RDWR | O_CLOEXEC);

    for (off_t bit = 0; bit < size * 8; bit++) {
        const off_t at = bit / 8;
        uint8_t bytes[2] = {0};

        REQUIRE(pread(file, bytes, 1, at) == 1, "cannot read");
        bytes[1] = bytes[0] ^ 1 << bit % 8;
        REQUIRE(pwrite(file, &bytes[1], 1, at) == 1, "cannot write");

        const enum warm_verdict verdict = verdict_for(IMAGE_BYTES);
        REQUIRE(at < MAGIC_BYTES ? verdict == WARM_FOREIGN
                                 : verdict == WARM_DAMAGED || verdict == WARM_NEWER,
                "bit %d gives %d", (int)bit, verdict);
        REQUIRE(pwrite(file, &bytes[0], 1, at) == 1, "cannot write");
    }
    for (off_t length = size + 9; length >= 0; length--) {
        REQUIRE(ftruncate(file, length) == 0, "cannot truncate");
        REQUIRE(verdict_for(IMAGE_BYTES) == (length == size          ? WARM_GOOD
                                             : length >= MAGIC_BYTES ? WARM_DAMAGED
                                             : length > 0            ? WARM_FOREIGN
                                                                     : WARM_EMPTY),
                "length %d", (int)length);
    }
    close(file);
    unlink(place.file);
}
END_TEST

START_TEST(a_page_past_the_end_is_damage)
{
    write_list(1);
    pages[0]++;
    ck_assert_int_eq(warm_file_write(&place, &(struct warm_list){IMAGE_BYTES, pages, 1}), 0);
    ck_assert_int_eq(verdict_for(IMAGE_BYTES), WARM_DAMAGED);
    unlink(place.file);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("warm_file");

    tcase_add_loop_test(tests, the_hottest_pages_come_back, 0, COUNT(counts));
    tcase_add_test(tests, every_flipped_bit_and_every_other_length_is_noticed);
    tcase_add_test(tests, a_page_past_the_end_is_damage);
    return harness_run();
}
