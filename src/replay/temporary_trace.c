#include "config.h"

#include "replay/temporary_trace.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* A run is one word: its first page, then whether it writes, then its length. */
#define LENGTH_BITS 12
#define MAX_LENGTH ((1U << LENGTH_BITS) - 1)

_Static_assert(TRACE_MAX_PAGE >> (63 - LENGTH_BITS) == 0, "a page must fit");

static int fail(const struct temporary_trace *copy, struct failure *failure)
{
    const int error = errno;

    return FAIL(failure, -error, "%s: cannot keep a copy of the trace there: %s; set TMPDIR",
                copy->folder, strerror(error));
}

int temporary_trace_open(struct temporary_trace *copy, struct failure *failure)
{
    char path[PATH_MAX];

    copy->folder = getenv("TMPDIR");
    if (copy->folder == NULL || *copy->folder == '\0') {
        copy->folder = access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
    }
    snprintf(path, sizeof path, "%s/blkcachectl-XXXXXX", copy->folder);
    const int descriptor = mkostemp(path, O_CLOEXEC);
    if (descriptor < 0) {
        return fail(copy, failure);
    }
    unlink(path);
    if ((copy->file = fdopen(descriptor, "w+")) == NULL) {
        close(descriptor);
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    return 0;
}

void temporary_trace_close(struct temporary_trace *copy)
{
    if (copy->file != NULL) {
        fclose(copy->file);
        copy->file = NULL;
    }
}

static bool end_run(struct temporary_trace *copy)
{
    const uint64_t word = (copy->first.page << 1 | copy->first.write) << LENGTH_BITS | copy->length;
    const bool empty = copy->length == 0;

    copy->length = 0;
    return empty || fwrite_unlocked(&word, sizeof word, 1, copy->file) == 1;
}

int temporary_trace_write(struct temporary_trace *copy, const struct trace_access *accesses,
                          size_t count, struct failure *failure)
{
    for (size_t i = 0; i < count; i++) {
        if (accesses[i].page != copy->first.page + copy->length ||
            accesses[i].write != copy->first.write || copy->length == MAX_LENGTH) {
            if (!end_run(copy)) {
                return fail(copy, failure);
            }
            copy->first = accesses[i];
        }
        copy->length++;
    }
    return 0;
}

int temporary_trace_rewind(struct temporary_trace *copy, struct failure *failure)
{
    return end_run(copy) && fflush(copy->file) == 0 && fseek(copy->file, 0, SEEK_SET) == 0
               ? 0
               : fail(copy, failure);
}

ssize_t temporary_trace_read(struct temporary_trace *copy, struct trace_access *accesses,
                             size_t capacity, struct failure *failure)
{
    size_t count = 0;

    for (; count < capacity; count++) {
        if (copy->length == 0) {
            uint64_t word = 0;

            /* In brackets, since glibc's macro does not pass -Wconversion. */
            if ((fread_unlocked)(&word, sizeof word, 1, copy->file) != 1) {
                break;
            }
            copy->first.page = word >> (LENGTH_BITS + 1);
            copy->first.write = (word >> LENGTH_BITS & 1) != 0;
            copy->length = word & MAX_LENGTH;
        }
        accesses[count] = copy->first;
        copy->first.page++;
        copy->length--;
    }
    return ferror(copy->file) ? fail(copy, failure) : (ssize_t)count;
}
