/*
 * A plain byte array that says what the mounted file should hold, and calls that change both.
 * Threads may use it at once on ranges that do not overlap. Any failure fails the test.
 */
#ifndef TESTS_MOUNT_MODEL_H
#define TESTS_MOUNT_MODEL_H

#include "mount/support/fixture.h"

#include <linux/aio_abi.h>

struct model {
    uint8_t *bytes;
    size_t size;
};

extern struct model model;

/* Fills the model with random bytes, and writes them to a new file. */
void model_create(const char *path, size_t size);

int disk_open(int flags);

/* Writes new random bytes to the descriptor and to the model. */
void model_write(int descriptor, size_t offset, size_t length);

/* Starts a write through Linux AIO, without the model. */
void submit_write(aio_context_t context, int descriptor, const uint8_t *bytes, size_t length,
                  size_t offset);

/* The same, and waits for its count or negative errno. */
int64_t write_asynchronously(int descriptor, const uint8_t *bytes, size_t length, size_t offset);

/* Zeroes a range of the model alone. */
void model_zero(size_t offset, size_t length);

/* Asserts that the range, read in one call, equals the model's. */
void model_check_range(int descriptor, size_t offset, size_t length);

/* Asserts that the file has the model's size and bytes. */
void model_check_file(const char *path);

/* Checks DISK, unmounts it, and checks IMAGE. */
void model_finish(pid_t daemon);

#endif
