#include "support/harness.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    TIME_LIMIT_SECONDS = 120,
    EXIT_SKIPPED = 77
};

static Suite *suite;

TCase *harness_begin(const char *name)
{
    TCase *const tests = tcase_create(name);

    tcase_set_timeout(tests, TIME_LIMIT_SECONDS);
    suite = suite_create(name);
    suite_add_tcase(suite, tests);
    return tests;
}

int harness_run(void)
{
    printf("BLKCACHE_SEED=%" PRIu64 "\n", harness_seed());
    fflush(stdout);

    SRunner *const runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    const int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

void harness_skip(const char *reason)
{
    const char *const strict = getenv("BLKCACHE_TEST_STRICT");

    printf("cannot run: %s\n", reason);
    exit(strict != NULL && *strict != '\0' ? EXIT_FAILURE : EXIT_SKIPPED);
}

void harness_scratch_path(char *path, size_t capacity)
{
    const char *const folder = getenv("TMPDIR");

    snprintf(path, capacity, "%s/blkcache-test-%d", folder != NULL ? folder : "/tmp",
             (int)getpid());
    unlink(path);
}

uint64_t harness_seed(void)
{
    const char *const text = getenv("BLKCACHE_SEED");

    return text != NULL && *text != '\0' ? strtoull(text, NULL, 10) : 1;
}

struct random random_stream(uint64_t stream)
{
    struct random random = {harness_seed()};

    random.state = random_next(&random) ^ stream;
    random.state = random_next(&random);
    return random;
}

/* SplitMix64. */
UNSANITIZED uint64_t random_next(struct random *random)
{
    uint64_t value = random->state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
    return value ^ (value >> 31);
}

uint64_t random_below(struct random *random, uint64_t limit)
{
    return random_next(random) % limit;
}

UNSANITIZED void random_fill(struct random *random, uint8_t *bytes, size_t length)
{
    uint64_t word = 0;
    size_t done = 0;

    /* A copy of constant length needs no call, which a sanitizer would intercept. */
    for (; length - done >= sizeof word; done += sizeof word) {
        word = random_next(random);
        memcpy(bytes + done, &word, sizeof word);
    }
    if (done < length) {
        word = random_next(random);
        memcpy(bytes + done, &word, length - done);
    }
}
