#include "mount/support/model.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

struct model model;

void model_create(const char *path, size_t size)
{
    const int descriptor = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

    assert_works(descriptor);
    model = (struct model){.bytes = malloc(size), .size = size};
    ck_assert_ptr_nonnull(model.bytes);
    model_write(descriptor, 0, size);
    assert_works(close(descriptor));
}

int disk_open(int flags)
{
    const int descriptor = open(DISK, flags | O_CLOEXEC);

    assert_works(descriptor);
    return descriptor;
}

void model_write(int descriptor, size_t offset, size_t length)
{
    static atomic_uint_fast64_t writes;
    struct random random = random_stream(~atomic_fetch_add(&writes, 1));

    random_fill(&random, model.bytes + offset, length);
    const ssize_t written = pwrite(descriptor, model.bytes + offset, length, (off_t)offset);
    if (written != (ssize_t)length) {
        ck_abort_msg("writing %zu bytes at %zu gave %zd: %m", length, offset, written);
    }
}

void submit_write(aio_context_t context, int descriptor, const uint8_t *bytes, size_t length,
                  size_t offset)
{
    struct iocb request = {.aio_lio_opcode = IOCB_CMD_PWRITE,
                           .aio_fildes = (uint32_t)descriptor,
                           .aio_buf = (uintptr_t)bytes,
                           .aio_nbytes = length,
                           .aio_offset = (int64_t)offset};
    struct iocb *requests[] = {&request};

    assert_works(syscall(SYS_io_submit, context, 1L, requests));
}

int64_t write_asynchronously(int descriptor, const uint8_t *bytes, size_t length, size_t offset)
{
    aio_context_t context = 0;
    struct io_event event = {0};

    assert_works(syscall(SYS_io_setup, 1L, &context));
    submit_write(context, descriptor, bytes, length, offset);
    assert_works(syscall(SYS_io_getevents, context, 1L, 1L, &event, NULL));
    assert_works(syscall(SYS_io_destroy, context));
    return event.res;
}

void model_zero(size_t offset, size_t length)
{
    memset(model.bytes + offset, 0, length);
}

void model_check_range(int descriptor, size_t offset, size_t length)
{
    uint8_t *const bytes = malloc(length);
    const uint8_t *const expected = model.bytes + offset;
    const ssize_t got = pread(descriptor, bytes, length, (off_t)offset);

    if (got != (ssize_t)length) {
        ck_abort_msg("reading %zu bytes at %zu gave %zd: %m", length, offset, got);
    }
    if (memcmp(bytes, expected, length) != 0) {
        size_t first = 0;

        while (bytes[first] == expected[first]) {
            first++;
        }
        ck_abort_msg("byte %zu is %#x instead of %#x, in a read of %zu bytes at %zu",
                     offset + first, bytes[first], expected[first], length, offset);
    }
    free(bytes);
}

void model_check_file(const char *path)
{
    const int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    struct stat status;

    assert_works(descriptor);
    assert_works(fstat(descriptor, &status));
    ck_assert_uint_eq(status.st_size, model.size);
    model_check_range(descriptor, 0, model.size);
    assert_works(close(descriptor));
}

void model_finish(pid_t daemon)
{
    model_check_file(DISK);
    mount_stop(daemon);
    model_check_file(IMAGE);
}
