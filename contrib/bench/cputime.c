/*
 * Prints the processor time that some processes have used so far, in nanoseconds.
 *
 *   bench-cputime PID...
 *
 * /proc counts in ticks of 10 ms, or else leaves out the threads that have ended.
 */
#include "support.h"

#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    uint64_t total = 0;

    for (int i = 1; i < argc; i++) {
        clockid_t clock;

        errno = clock_getcpuclockid((pid_t)parse_count(argv[i], INT32_MAX), &clock);
        if (errno != 0) {
            err(EXIT_FAILURE, "process %s", argv[i]);
        }
        total += clock_nanoseconds(clock);
    }
    printf("%" PRIu64 "\n", total);
    return EXIT_SUCCESS;
}
