/*
 * Times direct 4 KiB random reads, one at a time, for just as long as a command runs. Prints their
 * 99th percentile in microseconds, their number, and the milliseconds that the command took.
 *
 *   bench-latency FILE PAGES COMMAND [ARGUMENT]...
 *
 * The reads stay within the first PAGES pages of FILE.
 */
#include "support.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE_BYTES 4096
#define MAX_READS (64 * 1024 * 1024)

static uint64_t time_read(int file, uint64_t page)
{
    static alignas(PAGE_BYTES) uint8_t buffer[PAGE_BYTES];
    const uint64_t start = clock_nanoseconds(CLOCK_MONOTONIC);

    if (pread(file, buffer, PAGE_BYTES, (off_t)(page * PAGE_BYTES)) != PAGE_BYTES) {
        errx(EXIT_FAILURE, "a read failed or was short");
    }
    return clock_nanoseconds(CLOCK_MONOTONIC) - start;
}

static int compare_latencies(const void *left, const void *right)
{
    const uint64_t a = *(const uint64_t *)left;
    const uint64_t b = *(const uint64_t *)right;

    return (a > b) - (a < b);
}

int main(int argc, char **argv)
{
    static uint64_t latencies[MAX_READS]; /* takes memory only as it fills */

    if (argc < 4) {
        errx(2, "usage: bench-latency FILE PAGES COMMAND [ARGUMENT]...");
    }
    const uint32_t pages = (uint32_t)parse_count(argv[2], UINT32_MAX);
    const int file = open(argv[1], O_RDONLY | O_DIRECT | O_CLOEXEC);
    pid_t command;

    if (file < 0) {
        err(EXIT_FAILURE, "%s", argv[1]);
    }
    errno = posix_spawnp(&command, argv[3], NULL, NULL, argv + 3, environ);
    if (errno != 0) {
        err(EXIT_FAILURE, "%s", argv[3]);
    }

    const uint64_t start = clock_nanoseconds(CLOCK_MONOTONIC);
    uint64_t generator = start;
    size_t reads = 0;
    int status = -1;

    do {
        if (reads == MAX_READS) {
            errx(EXIT_FAILURE, "%s ran for too long", argv[3]);
        }
        latencies[reads++] = time_read(file, random_below(next_random(&generator), pages));
    } while (waitpid(command, &status, WNOHANG) == 0);

    const uint64_t elapsed = clock_nanoseconds(CLOCK_MONOTONIC) - start;

    if (status != 0) {
        errx(EXIT_FAILURE, "%s failed", argv[3]);
    }
    qsort(latencies, reads, sizeof(latencies[0]), compare_latencies);
    const uint64_t percentile = latencies[reads * 99 / 100];

    printf("%.2f %zu %.1f\n", (double)percentile / 1e3, reads, (double)elapsed / 1e6);
    return EXIT_SUCCESS;
}
