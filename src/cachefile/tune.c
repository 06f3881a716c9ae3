/* Retuning a cache file that has started, and reading its statistics. */
#include "config.h"

#include "cachefile/cachefile.h"
#include "cachefile/reader.h"
#include "cachefile/writer.h"

static void set_tuning(struct cachefile *file, const struct cachefile_tuning *tuning)
{
    pthread_mutex_lock(&file->lock);
    file->tuning = *tuning;
    pthread_cond_signal(&file->drainer_needed);
    pthread_mutex_unlock(&file->lock);
    store_announce_status(&file->store);
}

static int store_writethrough(struct cachefile *file, bool writethrough, struct failure *failure)
{
    pthread_mutex_lock(&file->lock);
    file->facts.writethrough = writethrough;
    pthread_mutex_unlock(&file->lock);

    const int error = state_checkpoint(file);
    return error != 0 ? state_fail(file, failure, error, "write the cache file") : 0;
}

/* The superblock may say writethrough only while every change that has ended is drained. */
int cachefile_retune(struct cachefile *file, const struct cachefile_tuning *tuning,
                     struct failure *failure)
{
    pthread_mutex_lock(&file->lock);
    const struct cachefile_tuning before = file->tuning;
    const bool was_stored = file->facts.writethrough;
    pthread_mutex_unlock(&file->lock);

    const bool writable = !file->store.read_only;
    const bool enters = writable && tuning->mode == CACHEFILE_WRITETHROUGH && !was_stored;
    const bool leaves =
        writable && tuning->mode != CACHEFILE_WRITETHROUGH && before.mode == CACHEFILE_WRITETHROUGH;
    int error = leaves ? store_writethrough(file, false, failure) : 0;

    if (error != 0) {
        return error;
    }
    set_tuning(file, tuning);
    if (enters) {
        const struct cachefile_drain drain = cachefile_begin_drain(file);

        if ((error = cachefile_await_drain(file, &drain, NEVER, failure)) != 0) {
            set_tuning(file, &before);
            return error;
        }
        /* Without the flag, leftover changes only count for more than they are. */
        store_writethrough(file, true, failure);
    }
    return 0;
}

void cachefile_read_stats(struct cachefile *file, struct cachefile_stats *stats)
{
    const struct ring *const ring = &file->ring;
    const struct layout *const layout = &ring->layout;
    const uint64_t usable = (layout->ring - state_reclaim_lead(file)) / layout->segment - 1;

    pthread_mutex_lock(&file->lock);
    const uint64_t progress = max_u64(ring->at.drained, file->backlog.progress);
    *stats = (struct cachefile_stats){
        .bytes = layout->bytes,
        .capacity_pages = usable * (layout->records - layout->records / 64 - 1),
        .pages = ring->pages,
        .dirty_bytes = ring_dirty_bytes(ring, store_bytes(file->store.lower)),
        .backlog_bytes = (ring->changes_end - min_u64(progress, ring->changes_end)) * PAGE_BYTES,
        .written_bytes = file->device.written_bytes,
        .commits = writer_commits(file),
        .errors = file->device.errors,
    };
    reader_read_counts(file, stats);
    pthread_mutex_unlock(&file->lock);
}
