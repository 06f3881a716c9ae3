#include "config.h"

#include "cachefile/writer.h"

#include <errno.h>
#include <sys/random.h>
#include <unistd.h>

#include "base/region.h"
#include "cachefile/commit.h"
#include "cachefile/fills.h"

/* Fills that go along with a small commit of changes, which somebody may be waiting for. */
#define RIDING_FILLS 16
/* With a full log, changes go in at least this many blocks at a time. */
#define PACE_BLOCKS 32
/* After a commit of up to this many blocks, the first lap is prepared with zeros. */
#define SMALL_COMMIT 32

struct writer {
    /* These belong to the thread that has set busy. */
    struct commit commit;
    uint64_t chain;
    uint64_t nonce;

    pthread_t thread;
    bool has_thread;

    /* file->lock guards the rest. */
    bool busy;
    bool stopping;
    bool after_sync;
    bool was_full;
    bool commits_are_small;
    uint64_t prepared; /* blocks before this position have been written at least once */
    uint64_t commits;
    struct list changes;
};

/* Where the next record goes. */
static uint64_t next_position(const struct ring *ring)
{
    const uint64_t head = ring->at.head;

    return layout_room(&ring->layout, head) > 0
               ? head
               : layout_segment_start(&ring->layout, head) + ring->layout.segment;
}

/* The last free segment is for moves, without which the tail could not be freed unharmed. */
static bool has_room(const struct cachefile *file, bool for_moves)
{
    const struct layout *const layout = &file->ring.layout;
    const uint64_t start = layout_segment_start(layout, next_position(&file->ring));

    return start + (for_moves ? 1 : 2) * layout->segment <= file->stored.tail + layout->ring;
}

/* Changes may be three quarters of the ring ahead of the drain, page by page as it goes. */
static uint64_t allowance(const struct cachefile *file)
{
    const struct ring *const ring = &file->ring;
    const uint64_t limit =
        max_u64(ring->at.drained, file->backlog.progress) + ring->layout.ring / 4 * 3;

    return limit - min_u64(next_position(ring), limit);
}

bool writer_is_full(const struct cachefile *file)
{
    return allowance(file) < clamp_u32(file->ring.layout.ring / 64, 2, PACE_BLOCKS) ||
           file->ring.zeroed.count >= MAX_ZEROED_RANGES ||
           (!has_room(file, false) && !state_should_reclaim(file));
}

static bool takes_changes(const struct cachefile *file)
{
    return has_room(file, false) && !writer_is_full(file);
}

static void gather_fills(struct cachefile *file, uint32_t most, struct list *taken)
{
    struct commit *const commit = &file->writer->commit;
    const bool only_moves = !has_room(file, false);
    struct fill *fill = NULL;

    while (taken->count < most && commit_has_room(commit, false) &&
           (fill = fills_next(file, only_moves)) != NULL) {
        commit_add(commit, entry_make(ENTRY_FILL, fill->request.page, fill->partial, 0),
                   fill->request.data);
        list_append(taken, &fill->request.link);
    }
}

static void gather_changes(struct cachefile *file, struct list *taken)
{
    struct writer *const writer = file->writer;
    const uint64_t image_bytes = store_bytes(file->store.lower);

    while (writer->changes.first != NULL) {
        const struct io_request *const request = io_request_of(writer->changes.first);
        const page_id page = request->page;

        if (!commit_has_room(&writer->commit, request->kind != IO_WRITE)) {
            break;
        }
        if (request->kind == IO_WRITE) {
            commit_add(&writer->commit,
                       entry_make(ENTRY_CHANGE, page, partial_bytes(image_bytes, page), 0),
                       request->data);
        } else {
            const enum entry_kind kind = request->kind == IO_ZERO ? ENTRY_ZERO : ENTRY_DISCARD;

            commit_add(&writer->commit, entry_make(kind, page, 0, request->pages), NULL);
        }
        list_append(taken, list_pop(&writer->changes));
    }
}

/* Releases the lock meanwhile. */
static void end_changes(struct cachefile *file, struct list *changes, int result)
{
    struct list ended = *changes;

    *changes = (struct list){0};
    if (ended.count > 0) {
        pthread_mutex_unlock(&file->lock);
        file->finish(file, &ended, result);
        pthread_mutex_lock(&file->lock);
    }
}

/* Wakes those whom a longer log concerns. In writethrough, the drainer takes the changes over. */
static void announce_commit(struct cachefile *file, struct list *changes, bool was_stored)
{
    struct backlog *const backlog = &file->backlog;
    const bool writethrough = file->tuning.mode == CACHEFILE_WRITETHROUGH;
    const bool is_first = changes->count > 0 && backlog->waiting_since == 0;

    if (is_first) {
        backlog->waiting_since = monotonic_now();
    }
    while (writethrough && changes->count > 0) {
        list_append(&backlog->writethrough, list_pop(changes));
    }
    if (is_first || backlog->writethrough.count > 0 ||
        (backlog->goal <= file->ring.at.drained && state_is_under_pressure(file))) {
        pthread_cond_signal(&file->drainer_needed);
    }
    if (was_stored || state_should_reclaim(file)) {
        pthread_cond_signal(&file->reclaimer_needed);
    }
}

static int write_gathered(struct cachefile *file)
{
    struct writer *const writer = file->writer;
    struct commit *const commit = &writer->commit;
    const bool after_sync = writer->after_sync;
    int error = ranges_reserve(&file->ring.zeroed, commit->records);

    if (error != 0) {
        return error;
    }
    commit->entries[0].word |= after_sync ? ENTRY_AFTER_SYNC : 0;
    writer->after_sync = false;
    pthread_mutex_unlock(&file->lock);
    error =
        commit_write(commit, &file->ring.layout, &file->device, writer->nonce++, &writer->chain);
    if (error != 0) {
        state_log_error(file, error, "write the cache file");
    }
    pthread_mutex_lock(&file->lock);
    writer->after_sync |= after_sync && error != 0;
    return error;
}

static int close_segment(struct cachefile *file)
{
    struct ring *const ring = &file->ring;
    const uint64_t start = layout_segment_start(&ring->layout, ring->at.head);

    ring_clear(ring, ring->at.head, start + ring->layout.segment);
    pthread_mutex_unlock(&file->lock);
    const int error = device_write_summary(&file->device, &ring->layout, start, file->writer->chain,
                                           ring_entry(ring, start));
    if (error != 0) {
        state_log_error(file, error, "write the cache file");
    }
    pthread_mutex_lock(&file->lock);
    if (error == 0) {
        ring_close_segment(ring);
    }
    return error;
}

/* Fills go first, so that a change of the same page in the same commit is the newer. */
static int append(struct cachefile *file, struct list *changes)
{
    struct writer *const writer = file->writer;
    struct commit *const commit = &writer->commit;
    const bool with_changes = writer->changes.count > 0 && takes_changes(file);
    struct list fills = {0};

    commit_begin(commit, &file->ring.layout, file->ring.at.head,
                 with_changes ? allowance(file) : HEADER_ENTRIES);
    gather_fills(file,
                 with_changes ? min_u32(RIDING_FILLS + writer->changes.count / 4, commit->limit / 4)
                              : HEADER_ENTRIES,
                 &fills);
    if (with_changes) {
        gather_changes(file, changes);
    }
    const int error = commit->count > 0 ? write_gathered(file) : 0;
    if (error == 0 && commit->count > 0) {
        ring_append(&file->ring, commit->entries, commit->count);
        writer->commits++;
        writer->commits_are_small = with_changes && commit->count <= SMALL_COMMIT;
    }
    fills_release_all(file, &fills, error);
    return error;
}

static void drop_fills(struct cachefile *file, int error)
{
    fills_release_all(file, &file->fills->moves, error);
    fills_release_all(file, &file->fills->queue, error);
}

/* After a failure the head stays, and the next commit overwrites whatever reached the device. */
static void commit_next(struct cachefile *file)
{
    struct writer *const writer = file->writer;
    const uint64_t head = file->ring.at.head;
    struct list changes = {0};

    writer->busy = true;
    int error = layout_room(&file->ring.layout, head) == 0 ? close_segment(file) : 0;
    if (error == 0) {
        error = append(file, &changes);
    } else {
        changes = writer->changes;
        writer->changes = (struct list){0};
        drop_fills(file, error);
    }
    writer->busy = false;
    /* Even after a failure, a summary may have moved the head. */
    announce_commit(file, error == 0 ? &changes : &(struct list){0}, file->stored.head >= head);
    end_changes(file, &changes, error);
}

/*
 * A write into space that is reserved but unwritten also commits the filesystem's journal. Small
 * commits avoid that by having zeros written ahead of them. Returns how many blocks are due.
 */
static uint32_t blocks_to_prepare(const struct cachefile *file)
{
    const struct layout *const layout = &file->ring.layout;
    const uint64_t head = file->ring.at.head;
    const uint64_t from = max_u64(file->writer->prepared, head);
    const uint64_t lap_end = layout->origin + layout->ring;
    const uint32_t step = min_u32(layout->segment, DEVICE_MAX_ZEROS);

    return file->writer->commits_are_small && from < lap_end && from < head + step / 2
               ? min_u32(lap_end - from, step)
               : 0;
}

static void prepare(struct cachefile *file)
{
    struct writer *const writer = file->writer;
    const uint64_t from = max_u64(writer->prepared, file->ring.at.head);
    const uint32_t count = blocks_to_prepare(file);

    writer->busy = true;
    writer->prepared = from + count;
    pthread_mutex_unlock(&file->lock);
    /* A failure costs only speed, and the next commit meets it too. */
    device_write_zeros(&file->device, layout_block(&file->ring.layout, from), count);
    pthread_mutex_lock(&file->lock);
    writer->busy = false;
}

/* Why those who wait for room should not go on waiting, or 0. */
static int stall_error(const struct cachefile *file)
{
    if (file->writer->stopping) {
        return -ECANCELED;
    }
    if (writer_is_full(file)) {
        const int error = file->backlog.is_awaited ? 0 : file->backlog.error;

        return error == -EBADMSG ? -EIO : error;
    }
    return file->checkpoint_error;
}

/* Does one thing, and returns 0; or returns the time from which there may be something to do. */
static uint64_t work_once(struct cachefile *file)
{
    struct writer *const writer = file->writer;
    const bool only_moves = !has_room(file, false);

    if (!has_room(file, true)) {
        fills_release_all(file, &file->fills->moves, 0);
    }
    if (only_moves && stall_error(file) != 0) {
        drop_fills(file, stall_error(file));
    }
    const uint64_t due = fills_due(file, only_moves);
    const bool fills_go = due != NEVER && (writer->stopping || due <= monotonic_now());

    if (writer->was_full != writer_is_full(file)) {
        writer->was_full = !writer->was_full;
        pthread_mutex_unlock(&file->lock);
        store_announce_status(&file->store);
        pthread_mutex_lock(&file->lock);
    } else if (blocks_to_prepare(file) > 0 && !writer->stopping) {
        prepare(file);
    } else if (writer->changes.count > 0 && !takes_changes(file) && stall_error(file) != 0) {
        end_changes(file, &writer->changes, stall_error(file));
    } else if (fills_go || (writer->changes.count > 0 && takes_changes(file))) {
        commit_next(file);
    } else {
        return due;
    }
    return 0;
}

static void *work(void *argument)
{
    struct cachefile *const file = argument;
    struct writer *const writer = file->writer;

    pthread_mutex_lock(&file->lock);
    for (;;) {
        const uint64_t next = writer->busy ? NEVER : work_once(file);

        if (next != 0 && writer->stopping && !writer->busy) {
            break;
        }
        if (next != 0) {
            wait_until(&file->writer_needed, &file->lock, next);
        }
    }
    pthread_mutex_unlock(&file->lock);
    return NULL;
}

void writer_add(struct cachefile *file, struct io_request *request)
{
    /* It fails only for an attempt that ends after it has come. */
    file->checkpoint_error = 0;
    if (file->backlog.error != 0 && writer_is_full(file)) {
        file->backlog.is_awaited = true;
        pthread_cond_signal(&file->drainer_needed);
    }
    list_append(&file->writer->changes, &request->link);
}

void writer_kick(struct cachefile *file, bool may_commit)
{
    struct writer *const writer = file->writer;

    if (may_commit && !writer->busy && takes_changes(file)) {
        commit_next(file);
    }
    if (!writer->busy &&
        (writer->changes.count > 0 || fills_due(file, false) != NEVER ||
         blocks_to_prepare(file) > 0 || writer->was_full != writer_is_full(file))) {
        pthread_cond_signal(&file->writer_needed);
    }
}

void writer_note_sync(struct cachefile *file)
{
    file->writer->after_sync = true;
}

uint64_t writer_commits(const struct cachefile *file)
{
    return file->writer->commits;
}

int writer_start(struct cachefile *file)
{
    struct writer *const writer = region_create(1, sizeof *writer);

    if ((file->writer = writer) == NULL) {
        return -ENOMEM;
    }
    if (TEMP_FAILURE_RETRY(getrandom(&writer->nonce, sizeof writer->nonce, 0)) < 0) {
        return -errno;
    }
    writer->chain = file->findings.chain;
    writer->after_sync = true; /* the last mount may have ended between a sync and a record */

    const int error = thread_start(&writer->thread, "bc-log", work, file);
    writer->has_thread = error == 0;
    return error;
}

void writer_stop(struct cachefile *file)
{
    if (file->writer != NULL && file->writer->has_thread) {
        pthread_mutex_lock(&file->lock);
        file->writer->stopping = true;
        pthread_cond_signal(&file->writer_needed);
        pthread_mutex_unlock(&file->lock);
        pthread_join(file->writer->thread, NULL);
    }
}

bool writer_cancel(struct cachefile *file)
{
    pthread_mutex_lock(&file->lock);
    const bool had_changes = file->writer->changes.count > 0;
    end_changes(file, &file->writer->changes, -ECANCELED);
    pthread_mutex_unlock(&file->lock);
    return had_changes;
}

void writer_destroy(struct cachefile *file)
{
    region_destroy(file->writer, 1, sizeof *file->writer);
    file->writer = NULL;
}
