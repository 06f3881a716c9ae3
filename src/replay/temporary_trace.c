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

static int fail(const struct spool *spool, struct failure *failure)
{
    const int error = errno;

    return FAIL(failure, -error, "%s: cannot keep a copy of the trace there: %s; set TMPDIR",
                spool->folder, strerror(error));
}

int spool_open(struct spool *spool, struct failure *failure)
{
    char path[PATH_MAX];

    spool->folder = getenv("TMPDIR");
    if (spool->folder == NULL || *spool->folder == '\0') {
        spool->folder = access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
    }
    snprintf(path, sizeof path, "%s/blkcachectl-XXXXXX", spool->folder);
    const int descriptor = mkostemp(path, O_CLOEXEC);
    if (descriptor < 0) {
        return fail(spool, failure);
    }
    unlink(path);
    if ((spool->file = fdopen(descriptor, "w+")) == NULL) {
        close(descriptor);
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    return 0;
}

void spool_close(struct spool *spool)
{
    if (spool->file != NULL) {
        fclose(spool->file);
        spool->file = NULL;
    }
}

static bool end_run(struct spool *spool)
{
    const uint64_t word =
        (spool->first.page << 1 | spool->first.write) << LENGTH_BITS | spool->length;
    const bool empty = spool->length == 0;

    spool->length = 0;
    return empty || fwrite_unlocked(&word, sizeof word, 1, spool->file) == 1;
}

int spool_write(struct spool *spool, const struct trace_access *accesses, size_t count,
                struct failure *failure)
{
    for (size_t i = 0; i < count; i++) {
        if (accesses[i].page != spool->first.page + spool->length ||
            accesses[i].write != spool->first.write || spool->length == MAX_LENGTH) {
            if (!end_run(spool)) {
                return fail(spool, failure);
            }
            spool->first = accesses[i];
        }
        spool->length++;
    }
    return 0;
}

int spool_rewind(struct spool *spool, struct failure *failure)
{
    return end_run(spool) && fflush(spool->file) == 0 && fseek(spool->file, 0, SEEK_SET) == 0
               ? 0
               : fail(spool, failure);
}

ssize_t spool_read(struct spool *spool, struct trace_access *accesses, size_t capacity,
                   struct failure *failure)
{
    size_t count = 0;

    for (; count < capacity; count++) {
        if (spool->length == 0) {
            uint64_t word = 0;

            /* In brackets, since glibc's macro does not pass -Wconversion. */
            if ((fread_unlocked)(&word, sizeof word, 1, spool->file) != 1) {
                break;
            }
            spool->first.page = word >> (LENGTH_BITS + 1);
            spool->first.write = (word >> LENGTH_BITS & 1) != 0;
            spool->length = word & MAX_LENGTH;
        }
        accesses[count] = spool->first;
        spool->first.page++;
        spool->length--;
    }
    return ferror(spool->file) ? fail(spool, failure) : (ssize_t)count;
}
