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
    struct sketch sketch;
    /* With foresight. */
    struct hash_table *last_use; /* the number of each page's latest access */
    uint64_t pages;
    uint64_t capacity; /* of next_use */
};

int feed_open(struct feed *feed, const char *path, const struct trace_format *format,
              const struct logger *logger, struct failure *failure)
{
    feed->chunk = malloc(FEED_CHUNK * sizeof *feed->chunk);
    return feed->chunk != NULL ? trace_open(path, format, logger, &feed->trace, failure)
                               : FAIL(failure, -ENOMEM, "out of memory");
}

void feed_close(struct feed *feed)
{
    trace_close(feed->trace);
    spool_close(&feed->spool);
    free(feed->next_use);
    free(feed->chunk);
}

static bool make_room(struct feed *feed, struct survey *survey, uint64_t total)
{
    const uint64_t bytes = total * sizeof *feed->next_use + survey->pages * TABLE_BYTES_PER_PAGE;

    if (total > UINT32_MAX || bytes > machine_memory_bytes() / 2) {
        return false;
    }
    if (total > survey->capacity) {
        uint64_t *const grown =
            reallocarray(feed->next_use, (size_t)(total + total / 2), sizeof *grown);

        if (grown == NULL) {
            return false;
        }
        feed->next_use = grown;
        survey->capacity = total + total / 2;
    }
    return true;
}

/* Makes each access of the chunk the next use of the one before it to the same page. */
static bool link_uses(struct feed *feed, struct survey *survey, size_t count)
{
    bool fits = make_room(feed, survey, feed->total + count);

    for (size_t i = 0; i < count && fits; i++) {
        const uint64_t number = feed->total + i;
        uint32_t previous = 0;

        if (hash_table_find(survey->last_use, feed->chunk[i].page, &previous)) {
            feed->next_use[previous] = number;
        } else {
            survey->pages++;
        }
        feed->next_use[number] = UINT64_MAX;
        fits = hash_table_insert(survey->last_use, feed->chunk[i].page, (uint32_t)number) == 0;
    }
    return fits;
}

static int survey_chunk(struct feed *feed, struct survey *survey, size_t count,
                        struct failure *failure)
{
    for (size_t i = 0; i < count; i++) {
        sketch_add(&survey->sketch, feed->chunk[i].page);
    }
    if (survey->last_use != NULL && !link_uses(feed, survey, count)) {
        return FAIL(failure, -ENOMEM,
                    "%s: opt cannot hold more than its first %" PRIu64
                    " accesses in memory; shorten the trace or leave opt out",
                    trace_name(feed->trace), feed->total);
    }
    feed->total += count;
    progress_show(&feed->progress, "reading", feed->total, trace_share_read(feed->trace));
    return spool_write(&feed->spool, feed->chunk, count, failure);
}

int feed_survey(struct feed *feed, bool foresight, struct failure *failure)
{
    struct survey survey = {0};
    ssize_t count = 0;

    if (foresight && (survey.last_use = hash_table_create(HASH_TABLE_BUCKET_CAPACITY)) == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    int error = spool_open(&feed->spool, failure);
    while (error == 0 && (count = trace_read(feed->trace, feed->chunk, FEED_CHUNK, failure)) != 0) {
        error = count < 0 ? (int)count : survey_chunk(feed, &survey, (size_t)count, failure);
    }
    hash_table_destroy(survey.last_use);
    feed->distinct_pages = sketch_estimate(&survey.sketch);
    return error != 0 ? error : spool_rewind(&feed->spool, failure);
}

ssize_t feed_next(struct feed *feed, struct failure *failure)
{
    const ssize_t count = feed->spool.file != NULL
                              ? spool_read(&feed->spool, feed->chunk, FEED_CHUNK, failure)
                              : trace_read(feed->trace, feed->chunk, FEED_CHUNK, failure);

    feed->given += count > 0 ? (uint64_t)count : 0;
    return count;
}

void feed_show_progress(struct feed *feed)
{
    progress_show(&feed->progress, "replaying", feed->given,
                  feed->total > 0 ? (double)feed->given / (double)feed->total
                                  : trace_share_read(feed->trace));
}
