#include "config.h"

#include "base/hash_table.h"
#include "support/fixture.h"

/* Each bucket is shared by exactly the directory entries that agree in its local depth's bits. */
static void check_depths(const struct hash_table *table)
{
    const uint32_t global = hash_table_global_depth(table);
    bool deepest_seen = false;

    for (uint64_t index = 0; index >> global == 0; index++) {
        const uint32_t local = hash_table_local_depth(table, index);

        REQUIRE(local <= global, "a bucket is deeper than the directory");
        REQUIRE(hash_table_local_depth(table, index % (UINT64_C(1) << local)) == local,
                "entries of one bucket disagree");
        deepest_seen |= local == global;
    }
    ck_assert(deepest_seen);
}

START_TEST(it_agrees_with_an_array)
{
    enum {
        KEYS = 600
    };
    static const uint32_t capacities[] = {2, 3, 8, HASH_TABLE_BUCKET_CAPACITY};
    struct hash_table *const table = hash_table_create(capacities[_i]);
    struct random random = random_stream((uint64_t)_i);
    uint64_t keys[KEYS] = {0, UINT64_MAX};
    uint32_t values[KEYS] = {0};
    bool present[KEYS] = {false};

    random_fill(&random, (uint8_t *)(keys + 2), sizeof keys - 2 * sizeof *keys);
    for (int step = 0; step < 100000; step++) {
        const uint64_t i = random_below(&random, KEYS);
        uint32_t value = 0;

        REQUIRE(hash_table_find(table, keys[i], &value) == present[i], "find, step %d", step);
        REQUIRE(!present[i] || value == values[i], "value, step %d", step);
        if (random_below(&random, 3) != 0) {
            values[i] = random_next(&random);
            present[i] = true;
            REQUIRE(hash_table_insert(table, keys[i], values[i]) == 0, "insert, step %d", step);
        } else {
            REQUIRE(hash_table_remove(table, keys[i]) == present[i], "remove, step %d", step);
            present[i] = false;
        }
    }
    check_depths(table);
    hash_table_destroy(table);
}
END_TEST

/* The nth key whose hash ends in these three bits. */
static uint64_t key_ending_in(uint64_t bits, int nth)
{
    uint64_t key = 0;

    while (mix_u64(key) % 8 != bits || nth-- > 0) {
        key++;
    }
    return key;
}

START_TEST(a_full_bucket_splits_until_the_key_fits)
{
    struct hash_table *const table = hash_table_create(2);

    ck_assert_int_eq(hash_table_insert(table, key_ending_in(0, 0), 1), 0);
    ck_assert_int_eq(hash_table_insert(table, key_ending_in(0, 1), 2), 0);
    ck_assert_int_eq(hash_table_insert(table, key_ending_in(0, 1), 3), 0); /* replaces */
    ck_assert_uint_eq(hash_table_global_depth(table), 0);

    ck_assert_int_eq(hash_table_insert(table, key_ending_in(4, 0), 4), 0);
    ck_assert_uint_eq(hash_table_global_depth(table), 3);
    ck_assert_uint_eq(hash_table_local_depth(table, 0), 3);
    ck_assert_uint_eq(hash_table_local_depth(table, 2), 2);
    ck_assert_uint_eq(hash_table_local_depth(table, 1), 1);

    /* A shallow bucket splits without doubling the directory. */
    ck_assert_int_eq(hash_table_insert(table, key_ending_in(1, 0), 5), 0);
    ck_assert_int_eq(hash_table_insert(table, key_ending_in(5, 0), 6), 0);
    ck_assert_int_eq(hash_table_insert(table, key_ending_in(3, 0), 7), 0);
    ck_assert_uint_eq(hash_table_global_depth(table), 3);
    ck_assert_uint_eq(hash_table_local_depth(table, 1), 2);
    check_depths(table);
    hash_table_destroy(table);
}
END_TEST

START_TEST(a_power_of_two_stride_keeps_the_directory_small)
{
    struct hash_table *const table = hash_table_create(HASH_TABLE_BUCKET_CAPACITY);

    for (uint64_t i = 0; i < 16384; i++) {
        REQUIRE(hash_table_insert(table, i << (10 * _i), i) == 0, "insert");
    }
    ck_assert_uint_le(hash_table_global_depth(table), 11);
    hash_table_destroy(table);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("hash table");

    tcase_add_loop_test(tests, it_agrees_with_an_array, 0, 4);
    tcase_add_test(tests, a_full_bucket_splits_until_the_key_fits);
    tcase_add_loop_test(tests, a_power_of_two_stride_keeps_the_directory_small, 0, 6);
    return harness_run();
}
