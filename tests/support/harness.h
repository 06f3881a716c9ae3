/* What every Check program shares: running a suite, skipping, and seeded random numbers. */
#ifndef TESTS_HARNESS_H
#define TESTS_HARNESS_H

#include <check.h>
#include <stddef.h>
#include <stdint.h>

#define COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))

/* For a loop over a test's own model, where a sanitizer would spend most of the test's time. */
#define UNSANITIZED __attribute__((no_sanitize("address", "thread", "undefined")))

/* A test case with a time limit that allows for sanitizers, in a new suite of the same name. */
TCase *harness_begin(const char *name);

/* Prints the seed, runs the suite and returns the program's exit status. */
int harness_run(void);

/* Ends the program as skipped, or as failed if BLKCACHE_TEST_STRICT is set. Call it from main. */
_Noreturn void harness_skip(const char *reason);

/* The name of a file that does not exist, in TMPDIR, for this process alone. */
void harness_scratch_path(char *path, size_t capacity);

/* BLKCACHE_SEED, or a fixed seed without it. */
uint64_t harness_seed(void);

struct random {
    uint64_t state;
};

/* A generator that depends only on the seed and on stream. */
struct random random_stream(uint64_t stream);
uint64_t random_next(struct random *random);
uint64_t random_below(struct random *random, uint64_t limit);
void random_fill(struct random *random, uint8_t *bytes, size_t length);

#endif
