#include "config.h"

#include "replay/source.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "base/hash_table.h"
#include "base/region.h"
#include "base/util.h"
#include "replay/hyperloglog.h"

/* What the hash table takes for a page when its buckets have just split. */
#define TABLE_BYTES_PER_PAGE 48

struct survey {
    struct hyperloglog counter;
    /* With foresight. */
    struct hash_table *last_use; /* the number of each page's latest access */
    uint64_t pages;
    uint64_t capacity; /* of next_use */
};

int source_open(struct source *source, const char *path, const struct trace_format *format,
                const struct logger *logger, struct failure *failure)
{
    source->chunk = malloc(SOURCE_CHUNK * sizeof *source->chunk);
    return source->chunk != NULL ? trace_open(path, format, logger, &source->trace, failure)
                                 : FAIL(failure, -ENOMEM, "out of memory");
}

void source_close(struct source *source)
{
    trace_close(source->trace);
    temporary_trace_close(&source->copy);
    free(source->next_use);
    free(source->chunk);
}

static bool make_room(struct source *source, struct survey *survey, uint64_t total)
{
    const uint64_t bytes = total * sizeof *source->next_use + survey->pages * TABLE_BYTES_PER_PAGE;

    if (total > UINT32_MAX || bytes > machine_memory_bytes() / 2) {
        return false;
    }
    if (total > survey->capacity) {
        uint64_t *const grown =
            reallocarray(source->next_use, (size_t)(total + total / 2), sizeof *grown);

        if (grown == NULL) {
            return false;
        }
        source->next_use = grown;
        survey->capacity = total + total / 2;
    }
    return true;
}

/* Makes each access of the chunk the next use of the one before it to the same page. */
static bool link_uses(struct source *source, struct survey *survey, size_t count)
{
    bool fits = make_room(source, survey, source->total + count);

    for (size_t i = 0; i < count && fits; i++) {
        const uint64_t number = source->total + i;
        uint32_t previous = 0;

        if (hash_table_find(survey->last_use, source->chunk[i].page, &previous)) {
            source->next_use[previous] = number;
        } else {
            survey->pages++;
        }
        source->next_use[number] = UINT64_MAX;
        fits = hash_table_insert(survey->last_use, source->chunk[i].page, (uint32_t)number) == 0;
    }
    return fits;
}

static int survey_chunk(struct source *source, struct survey *survey, size_t count,
                        struct failure *failure)
{
    for (size_t i = 0; i < count; i++) {
        hyperloglog_add(&survey->counter, source->chunk[i].page);
    }
    if (survey->last_use != NULL && !link_uses(source, survey, count)) {
        return FAIL(failure, -ENOMEM,
                    "%s: opt cannot hold more than its first %" PRIu64
                    " accesses in memory; shorten the trace or leave opt out",
                    trace_name(source->trace), source->total);
    }
    source->total += count;
    progress_show(&source->progress, "reading", source->total, trace_share_read(source->trace));
    return temporary_trace_write(&source->copy, source->chunk, count, failure);
}

int source_survey(struct source *source, bool foresight, struct failure *failure)
{
    struct survey survey = {0};
    ssize_t count = 0;

    if (foresight && (survey.last_use = hash_table_create(HASH_TABLE_BUCKET_CAPACITY)) == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    int error = temporary_trace_open(&source->copy, failure);
    while (error == 0 &&
           (count = trace_read(source->trace, source->chunk, SOURCE_CHUNK, failure)) != 0) {
        error = count < 0 ? (int)count : survey_chunk(source, &survey, (size_t)count, failure);
    }
    hash_table_destroy(survey.last_use);
    source->distinct_pages = hyperloglog_estimate(&survey.counter);
    return error != 0 ? error : temporary_trace_rewind(&source->copy, failure);
}

ssize_t source_next(struct source *source, struct failure *failure)
{
    const ssize_t count =
        source->copy.file != NULL
            ? temporary_trace_read(&source->copy, source->chunk, SOURCE_CHUNK, failure)
            : trace_read(source->trace, source->chunk, SOURCE_CHUNK, failure);

    source->given += count > 0 ? (uint64_t)count : 0;
    return count;
}

void source_show_progress(struct source *source)
{
    progress_show(&source->progress, "replaying", source->given,
                  source->total > 0 ? (double)source->given / (double)source->total
                                    : trace_share_read(source->trace));
}
