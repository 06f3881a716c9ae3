/* The pool's calls and the guards, as the library offers them. */
#include "config.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "support/fixture.h"

static struct fixture *fixture;
static struct bc_pool *pool;
static uint8_t *data;

static void set_up(void)
{
    fixture = fixture_plain(8, 2);
    pool = fixture->pool;
}

static void tear_down(void)
{
    fixture_destroy(fixture);
}

static void fetch(page_id page)
{
    ck_assert_int_eq(bc_pool_fetch(pool, page, &data), 0);
}

static void unpin(page_id page, bool dirty)
{
    ck_assert_int_eq(bc_pool_unpin(pool, page, dirty), 0);
}

static void touch(page_id page)
{
    fetch(page);
    unpin(page, false);
}

START_TEST(free_frames_go_first_and_a_hit_reads_nothing)
{
    touch(3);
    ck_assert_uint_eq(data[4095], fixture_byte(3));
    touch(4);
    touch(3);

    const struct pool_stats stats = fixture_stats(fixture);
    ck_assert_uint_eq(stats.hits, 1);
    ck_assert_uint_eq(stats.misses, 2);
    ck_assert_uint_eq(stats.pages_read, 2);
    ck_assert_uint_eq(stats.evictions, 0);
    ck_assert_int_eq(bc_pool_fetch(pool, 8, &data), -ERANGE);
}
END_TEST

START_TEST(a_dirty_victim_is_written_and_a_clean_unpin_does_not_clear_it)
{
    fetch(0);
    fetch(0);
    data[0] = 0xee;
    unpin(0, true);
    unpin(0, false);
    touch(1);
    ck_assert_uint_eq(fixture_stored(fixture, 0), fixture_byte(0));
    touch(2);
    touch(3);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xee);
    ck_assert_uint_eq(fixture_stats(fixture).pages_written, 1);
    ck_assert_uint_eq(fixture_stats(fixture).writebacks, 1);
}
END_TEST

START_TEST(all_frames_pinned_is_an_error_of_its_own)
{
    uint64_t page = 0;

    touch(0);
    fetch(0);
    fetch(1);
    ck_assert_int_eq(bc_pool_fetch(pool, 2, &data), -ENOBUFS);
    ck_assert_int_eq(bc_pool_new(pool, &page, &data), -ENOBUFS);
    ck_assert_uint_eq(bc_pool_page_count(pool), 8);
    unpin(0, false);
    touch(2);
    ck_assert_int_eq(bc_pool_unpin(pool, 0, false), -ENOENT);
    ck_assert_int_eq(bc_pool_unpin(pool, 2, true), -EINVAL);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 0);
}
END_TEST

START_TEST(new_grows_the_image_and_reuses_deleted_ids)
{
    static const uint8_t zeros[BC_PAGE_SIZE];
    uint64_t page = 0;

    touch(0);
    touch(1);
    ck_assert_int_eq(bc_pool_new(pool, &page, &data), 0);
    ck_assert_uint_eq(page, 8);
    ck_assert_uint_eq(bc_pool_page_count(pool), 9);
    ck_assert_int_eq(memcmp(data, zeros, sizeof zeros), 0);
    unpin(8, false);

    ck_assert_int_eq(bc_pool_delete(pool, 5), 0);
    ck_assert_int_eq(bc_pool_delete(pool, 5), 0);
    ck_assert_int_eq(bc_pool_delete(pool, 99), 0);
    ck_assert_int_eq(bc_pool_fetch(pool, 5, &data), -ENOENT);
    ck_assert_int_eq(bc_pool_new(pool, &page, &data), 0);
    ck_assert_uint_eq(page, 5);
    ck_assert_int_eq(bc_pool_new(pool, &page, &data), 0);
    ck_assert_uint_eq(page, 9);
    ck_assert_int_eq(bc_pool_flush_all(pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 5), 0);
    ck_assert_uint_eq(fixture_stats(fixture).pages_read, 2);
}
END_TEST

START_TEST(delete_drops_a_page_unwritten_unless_it_is_pinned)
{
    fetch(0);
    data[0] = 0xee;
    ck_assert_int_eq(bc_pool_delete(pool, 0), -EBUSY);
    unpin(0, true);
    ck_assert_int_eq(bc_pool_delete(pool, 0), 0);
    ck_assert_int_eq(bc_pool_sync(pool), 0);
    ck_assert_uint_eq(fixture_stats(fixture).pages_written, 0);
    ck_assert_uint_eq(fixture_stats(fixture).resident_pages, 0);
}
END_TEST

START_TEST(flush_writes_a_page_pinned_or_not_and_dirty_or_not)
{
    ck_assert_int_eq(bc_pool_flush(pool, 0), -ENOENT);
    fetch(0);
    data[0] = 0xee;
    ck_assert_int_eq(bc_pool_flush(pool, 0), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xee);
    unpin(0, true);
    ck_assert_int_eq(bc_pool_flush(pool, 0), 0);
    ck_assert_uint_eq(fixture_stats(fixture).dirty_pages, 0);
    ck_assert_int_eq(bc_pool_flush_all(pool), 0);
    ck_assert_uint_eq(fixture_stats(fixture).pages_written, 2);
}
END_TEST

START_TEST(guards_release_at_the_end_of_their_scope)
{
    {
        BC_BASIC_GUARD(basic);
        BC_READ_GUARD(reader);
        BC_READ_GUARD(second_reader);
        BC_WRITE_GUARD(writer);

        ck_assert_int_eq(bc_basic_guard_fetch(&basic, pool, 0), 0);
        ck_assert_int_eq(bc_read_guard_fetch(&reader, pool, 0), 0);
        ck_assert_int_eq(bc_read_guard_fetch(&second_reader, pool, 0), 0);
        ck_assert_int_eq(bc_write_guard_fetch(&writer, pool, 1), 0);
        writer.data[0] = 0xee;
    }
    ck_assert_int_eq(bc_pool_unpin(pool, 0, false), -EINVAL);
    ck_assert_int_eq(bc_pool_unpin(pool, 1, false), -EINVAL);
    ck_assert_int_eq(bc_pool_flush_all(pool), 0);
    ck_assert_uint_eq(fixture_stats(fixture).pages_written, 1);
    ck_assert_uint_eq(fixture_stored(fixture, 1), 0xee);
}
END_TEST

START_TEST(guards_move_and_drop_twice_without_harm)
{
    BC_WRITE_GUARD(from);
    BC_WRITE_GUARD(to);

    fetch(0);
    ck_assert_int_eq(bc_write_guard_fetch(&from, pool, 0), 0);
    ck_assert_int_eq(bc_write_guard_fetch(&to, pool, 1), 0);
    bc_write_guard_move(&to, &from);
    bc_write_guard_move(&to, &to);
    ck_assert_ptr_null(from.data);
    ck_assert_ptr_eq(to.data, data);
    ck_assert_int_eq(bc_pool_unpin(pool, 1, false), -EINVAL);
    bc_write_guard_drop(&to);
    bc_write_guard_drop(&to);
    unpin(0, false);

    ck_assert_int_eq(bc_write_guard_fetch(&to, pool, 0), 0);
    ck_assert_int_eq(bc_write_guard_fetch(&to, pool, 8), -ERANGE);
    ck_assert_ptr_null(to.data);
    ck_assert_int_eq(bc_pool_unpin(pool, 0, false), -EINVAL);
}
END_TEST

START_TEST(a_write_guard_keeps_out_readers_and_other_threads_flushes)
{
    BC_WRITE_GUARD(writer);
    struct task reader;
    struct task syncer;

    ck_assert_int_eq(bc_write_guard_fetch(&writer, pool, 0), 0);
    task_start(&reader, task_get, fixture, 0);
    task_start(&syncer, task_sync, fixture, 0);
    ck_assert(!task_gets_through(&reader));
    ck_assert(!task_gets_through(&syncer));
    writer.data[0] = 0xee;
    bc_write_guard_drop(&writer);
    ck_assert_int_eq(task_finish(&reader), 0xee);
    ck_assert_int_eq(task_finish(&syncer), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xee);
}
END_TEST

START_TEST(a_change_after_flushing_under_a_write_guard_is_kept)
{
    BC_WRITE_GUARD(writer);

    ck_assert_int_eq(bc_write_guard_fetch(&writer, pool, 0), 0);
    writer.data[0] = 0xdd;
    ck_assert_int_eq(bc_pool_flush(pool, 0), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xdd);
    writer.data[0] = 0xcc;
    ck_assert_int_eq(bc_pool_sync(pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xcc);
    writer.data[0] = 0xee;
    bc_write_guard_drop(&writer);
    ck_assert_int_eq(bc_pool_flush_all(pool), 0);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xee);
}
END_TEST

START_TEST(a_pool_of_unwritable_pages_gives_the_images_error)
{
    ck_assert_int_eq(fixture_put(fixture, 0, 0xee), 0);
    ck_assert_int_eq(fixture_put(fixture, 1, 0xee), 0);
    fixture->fail[IO_WRITE] = -ENOSPC;
    ck_assert_int_eq(bc_pool_fetch(pool, 2, &data), -ENOSPC);
    ck_assert_int_eq(fixture_get(fixture, 2), -ENOSPC);
    ck_assert_int_eq(fixture_get(fixture, 0), 0xee);
    fixture->fail[IO_WRITE] = 0;
    AWAIT(fixture_stats(fixture).dirty_pages == 0);
    touch(2);
    ck_assert_uint_eq(fixture_stored(fixture, 0), 0xee);
}
END_TEST

static _Atomic bool enough;

static int task_keep_locking(struct fixture *own, page_id page)
{
    while (!enough) {
        bc_pool_flush(own->pool, page); /* not cached, so it only takes the lock */
    }
    return 0;
}

START_TEST(the_policy_hears_of_each_hit_of_a_single_thread)
{
    struct task other;

    task_start(&other, task_keep_locking, fixture, 7);
    for (page_id round = 0; round < 3000; round++) {
        /* The hit that decides the next victim falls on each place of a batch in turn. */
        const page_id newcomer = 1 + round % 2;

        REQUIRE(fixture_get(fixture, round == 0 ? 0 : newcomer) > 0, "a read fails");
        for (page_id i = 0; round > 0 && i < 55 + round % 10; i++) {
            REQUIRE(fixture_get(fixture, newcomer) > 0, "a read fails");
        }
        REQUIRE(fixture_get(fixture, 0) > 0, "a read fails");
    }
    enough = true;
    ck_assert_int_eq(task_finish(&other), 0);
    ck_assert_uint_eq(fixture_stats(fixture).misses, 3000);
}
END_TEST

START_TEST(configuration_and_statistics_are_tagged_with_their_size)
{
    struct {
        struct bc_config known;
        uint64_t later;
    } config = {BC_CONFIG_INIT, 1};
    struct bc_stats stats = {.resident_pages = 77};
    struct bc_pool *opened = NULL;
    char path[PATH_MAX];

    harness_scratch_path(path, sizeof path);
    ck_assert_int_eq(bc_pool_open(path, NULL, &opened), -ENOENT);
    config.known.size = sizeof config;
    config.known.flags = BC_OPEN_CREATE;
    ck_assert_int_eq(bc_pool_open(path, &config.known, &opened), -E2BIG);
    config.later = 0;
    config.known.policy = "random";
    ck_assert_int_eq(bc_pool_open(path, &config.known, &opened), -EINVAL);
    ck_assert_int_eq(access(path, F_OK), -1);
    config.known.policy = NULL;
    ck_assert_int_eq(bc_pool_open(path, &config.known, &opened), 0);
    unlink(path);

    ck_assert_int_eq(bc_pool_stats(opened, &stats, offsetof(struct bc_stats, resident_pages)), 0);
    ck_assert_uint_eq(stats.frames, 65536);
    ck_assert_uint_eq(stats.resident_pages, 77);
    ck_assert_int_eq(bc_pool_close(opened), 0);
}
END_TEST

START_TEST(close_stores_the_pages_and_a_read_only_pool_changes_nothing)
{
    struct bc_config config = BC_CONFIG_INIT;
    struct bc_write_guard writer = {0};
    char path[PATH_MAX];
    uint64_t page = 9;

    harness_scratch_path(path, sizeof path);
    config.flags = BC_OPEN_CREATE;
    ck_assert_int_eq(bc_pool_open(path, &config, &pool), 0);
    ck_assert_int_eq(bc_pool_new(pool, &page, &data), 0);
    data[5] = 0xee;
    unpin(0, true);
    ck_assert_int_eq(bc_pool_close(pool), 0);

    config.flags = BC_OPEN_READ_ONLY;
    ck_assert_int_eq(bc_pool_open(path, &config, &pool), 0);
    unlink(path);
    fetch(0);
    ck_assert_uint_eq(data[5], 0xee);
    ck_assert_int_eq(bc_pool_unpin(pool, 0, true), -EROFS);
    ck_assert_int_eq(bc_write_guard_fetch(&writer, pool, 0), -EROFS);
    ck_assert_int_eq(bc_pool_new(pool, &page, &data), -EROFS);
    ck_assert_int_eq(bc_pool_delete(pool, 0), -EROFS);
    ck_assert_int_eq(bc_pool_close(pool), 0);
}
END_TEST

static char image_path[PATH_MAX];

static void open_image(void)
{
    struct bc_config config = BC_CONFIG_INIT;

    config.image_bytes = config.cache_bytes = 8 * PAGE_BYTES;
    harness_scratch_path(image_path, sizeof image_path);
    ck_assert_int_eq(bc_pool_open(image_path, &config, &pool), 0);
}

static bool is_mapped(const uint8_t *page)
{
    return msync((void *)page, 1, MS_ASYNC) == 0;
}

static struct bc_write_guard foreign;

static int task_leave_a_write_guard(struct fixture *unused, page_id page)
{
    (void)unused;
    return bc_write_guard_fetch(&foreign, pool, page);
}

START_TEST(guards_outlive_a_close_which_stores_their_changes)
{
    struct bc_write_guard writer = {0};
    struct bc_read_guard readers[2] = {0};
    struct bc_basic_guard basic = {0};
    struct task other;

    open_image();
    ck_assert_int_eq(bc_write_guard_fetch(&writer, pool, 0), 0);
    task_start(&other, task_leave_a_write_guard, fixture, 1);
    ck_assert_int_eq(task_finish(&other), 0);
    if (_i == 1) {
        ck_assert_int_eq(bc_basic_guard_fetch(&basic, pool, 2), 0);
        basic.data[0] = 0xee;
        basic.dirty = true;
    }
    ck_assert_int_eq(bc_read_guard_fetch(&readers[0], pool, 3), 0);
    ck_assert_int_eq(bc_read_guard_fetch(&readers[1], pool, 3), 0);
    writer.data[0] = foreign.data[0] = 0xee;
    ck_assert_int_eq(bc_pool_close(pool), 0);

    ck_assert_int_eq(bc_pool_open(image_path, NULL, &pool), 0);
    unlink(image_path);
    for (page_id page = 0; page < 2 + (page_id)_i; page++) {
        fetch(page);
        ck_assert_uint_eq(data[0], 0xee);
    }
    ck_assert_int_eq(bc_pool_close(pool), 0);
    ck_assert(!is_mapped(data)); /* bare pins keep nothing */

    const uint8_t *const memory = writer.data;
    bc_read_guard_drop(&readers[0]);
    bc_write_guard_drop(&foreign);
    bc_basic_guard_drop(&basic);
    ck_assert_uint_eq(writer.data[0], 0xee);
    bc_write_guard_drop(&writer);
    ck_assert_uint_eq(readers[1].data[0], 0);
    bc_read_guard_drop(&readers[1]);
    ck_assert(!is_mapped(memory));
}
END_TEST

static _Atomic int lines;
static _Atomic int hints;

static void count_line(void *wanted, enum bc_log_level level, const char *message)
{
    (void)level;
    hints += strstr(message, wanted) != NULL;
    lines++;
}

START_TEST(a_configuration_without_its_size_is_refused_with_the_reason)
{
    const struct bc_config config = {.log = count_line, .log_context = (char[]){"BC_CONFIG_INIT"}};

    ck_assert_int_eq(bc_pool_open("image", &config, &pool), -EINVAL);
    ck_assert_int_eq(hints, 1);
}
END_TEST

START_TEST(a_failing_image_does_not_flood_the_log)
{
    const enum io_kind kind = (enum io_kind[]){IO_READ, IO_WRITE, IO_SYNC}[_i];
    struct fixture *const own = fixture_create(8 * PAGE_BYTES);
    struct pool_config config = fixture_cleaning_config(8);

    config.logger = (struct logger){BC_LOG_DEBUG, count_line, (char[]){"cannot"}};
    fixture_add_pool(own, &config, 0);
    for (int round = 0; round < 10 * LOG_BURST; round++) {
        ck_assert_int_eq(fixture_put(own, 0, 0xee), 0);
        own->fail[kind] = -EIO;
        ck_assert_int_eq(kind == IO_READ ? fixture_get(own, 1) : bc_pool_sync(own->pool), -EIO);
        own->fail[kind] = 0;
        AWAIT(bc_pool_sync(own->pool) == 0);
    }
    fixture_destroy(own);
    ck_assert_int_ge(hints, LOG_BURST);
    ck_assert_int_le(lines, 2 * LOG_BURST + 2);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("pool");

    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, free_frames_go_first_and_a_hit_reads_nothing);
    tcase_add_test(tests, a_dirty_victim_is_written_and_a_clean_unpin_does_not_clear_it);
    tcase_add_test(tests, all_frames_pinned_is_an_error_of_its_own);
    tcase_add_test(tests, new_grows_the_image_and_reuses_deleted_ids);
    tcase_add_test(tests, delete_drops_a_page_unwritten_unless_it_is_pinned);
    tcase_add_test(tests, flush_writes_a_page_pinned_or_not_and_dirty_or_not);
    tcase_add_test(tests, guards_release_at_the_end_of_their_scope);
    tcase_add_test(tests, guards_move_and_drop_twice_without_harm);
    tcase_add_test(tests, a_write_guard_keeps_out_readers_and_other_threads_flushes);
    tcase_add_test(tests, a_change_after_flushing_under_a_write_guard_is_kept);
    tcase_add_test(tests, a_pool_of_unwritable_pages_gives_the_images_error);
    tcase_add_test(tests, the_policy_hears_of_each_hit_of_a_single_thread);
    tcase_add_test(tests, configuration_and_statistics_are_tagged_with_their_size);
    tcase_add_test(tests, close_stores_the_pages_and_a_read_only_pool_changes_nothing);
    tcase_add_loop_test(tests, guards_outlive_a_close_which_stores_their_changes, 0, 2);
    tcase_add_test(tests, a_configuration_without_its_size_is_refused_with_the_reason);
    tcase_add_loop_test(tests, a_failing_image_does_not_flood_the_log, 0, 3);
    return harness_run();
}
