/*
 * A libFuzzer target for the trace readers; contrib/fuzz.sh builds and runs it. Each input is read
 * with its format guessed, and as each of the formats.
 */
#include "config.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/util.h"
#include "trace/reader.h"

/* One short line can ask for 262,145 accesses, and reading more of them finds nothing new. */
#define ENOUGH_ACCESSES 20000

#define ENSURE(condition) ((condition) ? (void)0 : abort())

struct outcome {
    bool accepted;
    uint64_t digest; /* of the accesses */
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct outcome read_as(const char *path, const struct trace_format *format, size_t batch)
{
    const struct logger logger = {0};
    struct trace_access accesses[250];
    struct trace_reader *reader = NULL;
    struct failure failure;
    uint64_t digest = 0;
    ssize_t total = 0;
    ssize_t count = 0;

    failure.text[0] = '\0';
    ENSURE(batch <= LENGTH(accesses) && trace_open(path, format, &logger, &reader, &failure) == 0);
    while (total < ENOUGH_ACCESSES && (count = trace_read(reader, accesses, batch, &failure)) > 0) {
        for (ssize_t i = 0; i < count; i++) {
            ENSURE(accesses[i].page <= TRACE_MAX_PAGE);
            digest = mix_u64(digest + 2 * accesses[i].page + accesses[i].write + 1);
        }
        total += count;
    }
    trace_close(reader);
    /* Either there are accesses, or one line that names the trace says why not. */
    ENSURE(count >= 0
               ? total > 0
               : strncmp(failure.text, path, strlen(path)) == 0 && !strchr(failure.text, '\n'));
    return (struct outcome){count >= 0, digest};
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const int descriptor = memfd_create("trace", MFD_CLOEXEC);
    bool matched = false;
    char path[32];

    ENSURE(descriptor >= 0 && write(descriptor, data, size) == (ssize_t)size);
    snprintf(path, sizeof path, "/proc/self/fd/%d", descriptor);
    const struct outcome guessed = read_as(path, NULL, 250);
    for (const char *const *name = trace_format_names(); *name != NULL; name++) {
        const struct outcome chosen = read_as(path, trace_format_find(*name), 125);

        matched |= chosen.accepted && chosen.digest == guessed.digest;
    }
    /* A guess gives what naming some format gives, in batches of any size. */
    ENSURE(!guessed.accepted || matched);
    close(descriptor);
    return 0;
}
