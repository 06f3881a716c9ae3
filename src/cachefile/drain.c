#include "config.h"

#include "cachefile/drain.h"

#include <errno.h>

#include "base/region.h"
#include "cachefile/cachefile.h"
#include "cachefile/sender.h"

#define FIRST_RETRY (10 * MILLISECOND)
#define LAST_RETRY (5 * SECOND)

struct drainer {
    struct batch batch; /* the thread's own */
    struct sender *sender;
    pthread_t thread;
    bool has_thread;

    /* file->lock guards the rest. */
    bool unrecorded; /* a batch is on the image, and the superblock or the caller has yet to know */
    uint64_t recorded; /* all changes before this position are drained, and both know */
    uint64_t attempts;
    uint64_t last_failure; /* the number of that attempt */
    uint64_t retry_at;
    uint64_t retry_delay;
};

static void drain_everything(struct cachefile *file)
{
    file->backlog.goal = file->ring.changes_end;
    file->backlog.waiting_since = 0;
}

/* When the next batch is due. */
static uint64_t schedule(struct cachefile *file)
{
    const struct drainer *const drainer = file->drainer;
    const struct backlog *const backlog = &file->backlog;
    const uint64_t expiry = backlog->waiting_since != 0 && file->tuning.dirty_expire != 0
                                ? backlog->waiting_since + file->tuning.dirty_expire
                                : NEVER;

    if (expiry <= monotonic_now() || backlog->writethrough.count > 0 ||
        state_is_under_pressure(file) || !ring_has_changes(&file->ring)) {
        drain_everything(file);
    }
    if (backlog->goal > file->ring.at.drained || drainer->unrecorded) {
        return backlog->writethrough.count > 0 || backlog->is_awaited ? 0 : drainer->retry_at;
    }
    return backlog->waiting_since != 0 ? expiry : NEVER;
}

static void take_all(struct list *to, struct list *from)
{
    while (from->count > 0) {
        list_append(to, list_pop(from));
    }
}

/* Gets the next batch onto the image. Takes the requests that wait for no more than that. */
static int drain_batch(struct cachefile *file, struct list *served)
{
    struct drainer *const drainer = file->drainer;
    struct batch *const batch = &drainer->batch;
    struct ring *const ring = &file->ring;
    const struct positions at = ring->at;
    const bool ordered = file->tuning.mode == CACHEFILE_ORDERED;
    const uint64_t changes_end = ring->changes_end;

    take_all(served, &file->backlog.writethrough);
    pthread_mutex_unlock(&file->lock);
    int error = batch_plan(batch, ring, &at, ordered);
    pthread_mutex_lock(&file->lock);
    if (error != 0) {
        return error;
    }
    if (batch->cut < changes_end) {
        take_all(&file->backlog.writethrough, served);
    }
    ring->at.draining = max_u64(ring->at.draining, batch->cut);
    pthread_mutex_unlock(&file->lock);

    /* If the cache file cannot be written, the image is where the changes are safest. */
    state_checkpoint(file);
    error = sender_send(drainer->sender, batch);
    if (error == 0 && file->config.settle != NULL) {
        error = file->config.settle(file->config.context);
    }

    pthread_mutex_lock(&file->lock);
    file->facts.damage_seen |= error == -EBADMSG;
    if (error == 0) {
        batch_update_witnesses(batch, ring, &file->facts);
        ring_set_drained(ring, batch->cut);
        drainer->unrecorded = true;
    }
    file->backlog.progress = ring->at.drained;
    return error;
}

static int record(struct cachefile *file)
{
    const uint64_t drained = file->ring.at.drained;

    pthread_mutex_unlock(&file->lock);
    const int error = state_checkpoint(file);
    if (error == 0 && file->config.drained != NULL) {
        file->config.drained(file->config.context);
    }
    pthread_mutex_lock(&file->lock);
    if (error == 0) {
        file->drainer->recorded = drained;
        file->drainer->unrecorded = false;
    }
    return error;
}

static void note_outcome(struct cachefile *file, int error, bool image_has_batch)
{
    struct drainer *const drainer = file->drainer;

    if (error != 0) {
        drainer->last_failure = drainer->attempts;
        drainer->retry_delay = min_u64(max_u64(2 * drainer->retry_delay, FIRST_RETRY), LAST_RETRY);
    } else {
        drainer->retry_delay = 0;
    }
    /* A cache file that cannot be written is a reason to hurry with the other batches. */
    const bool hurries = image_has_batch && file->backlog.goal > file->ring.at.drained;
    drainer->retry_at = error != 0 && !hurries ? monotonic_now() + drainer->retry_delay : 0;
    file->backlog.error = error;
    file->backlog.is_awaited = false;
    pthread_cond_signal(&file->writer_needed);
    pthread_cond_signal(&file->reclaimer_needed);
    pthread_cond_broadcast(&file->progressed);
}

static void attempt(struct cachefile *file)
{
    struct drainer *const drainer = file->drainer;
    struct list served = {0};

    drainer->attempts++;
    const int drain_error =
        file->backlog.goal > file->ring.at.drained ? drain_batch(file, &served) : 0;
    if (drain_error != 0) {
        take_all(&served, &file->backlog.writethrough);
    }
    const int record_error = drainer->unrecorded ? record(file) : 0;
    const int error = drain_error != 0 ? drain_error : record_error;

    note_outcome(file, error, drain_error == 0);
    pthread_mutex_unlock(&file->lock);
    if (error == -EBADMSG) {
        state_checkpoint(file); /* so that the next opening looks for the damage */
    }
    if (error != 0 && error != -ECANCELED) {
        state_log_error(file, error,
                        drain_error != 0 ? "drain changes to the image" : "write the cache file");
    }
    if (served.count > 0) {
        file->finish(file, &served, drain_error == -EBADMSG ? -EIO : drain_error);
    }
    pthread_mutex_lock(&file->lock);
}

static void *work(void *argument)
{
    struct cachefile *const file = argument;

    pthread_mutex_lock(&file->lock);
    while (!file->stopping) {
        const uint64_t due = schedule(file);

        if (due <= monotonic_now()) {
            attempt(file);
        } else {
            wait_until(&file->drainer_needed, &file->lock, due);
        }
    }
    pthread_mutex_unlock(&file->lock);
    return NULL;
}

struct cachefile_drain cachefile_begin_drain(struct cachefile *file)
{
    pthread_mutex_lock(&file->lock);
    const struct cachefile_drain drain = {file->ring.changes_end, monotonic_now(),
                                          file->drainer->attempts};
    drain_everything(file);
    file->drainer->retry_at = 0;
    pthread_cond_signal(&file->drainer_needed);
    pthread_mutex_unlock(&file->lock);
    return drain;
}

/* What an attempt that began after the drain has failed with, once no more can be done; or 0. */
static int failure_since(const struct cachefile *file, const struct cachefile_drain *drain)
{
    const struct drainer *const drainer = file->drainer;

    if (!drainer->has_thread) {
        return -EROFS;
    }
    return drainer->last_failure > drain->attempts && drainer->retry_at != 0 ? file->backlog.error
                                                                             : 0;
}

int cachefile_await_drain(struct cachefile *file, const struct cachefile_drain *drain,
                          uint64_t until, struct failure *failure)
{
    int error = 0;

    pthread_mutex_lock(&file->lock);
    while (file->drainer->recorded < drain->goal && error == 0) {
        error = failure_since(file, drain);
        if (error == 0) {
            error = monotonic_now() >= until
                        ? -EINPROGRESS
                        : state_await(file, file->store.lower, drain->since, until);
        }
    }
    const bool on_image = file->ring.at.drained >= drain->goal;
    pthread_mutex_unlock(&file->lock);

    if (error == 0) {
        return 0;
    }
    return state_fail(file, failure, error,
                      on_image ? "record in the cache file that the image has all changes"
                               : "drain changes to the image");
}

int drainer_start(struct cachefile *file)
{
    struct drainer *const drainer = region_create(1, sizeof *drainer);

    if ((file->drainer = drainer) == NULL) {
        return -ENOMEM;
    }
    pthread_mutex_lock(&file->lock);
    drainer->recorded = file->ring.at.drained;
    file->backlog.goal = file->ring.at.draining;
    file->backlog.waiting_since = ring_has_changes(&file->ring) ? monotonic_now() : 0;
    pthread_mutex_unlock(&file->lock);
    if (file->store.read_only) {
        return 0;
    }
    if ((drainer->sender = sender_create(file)) == NULL) {
        return -ENOMEM;
    }
    const int error = thread_start(&drainer->thread, "bc-drain", work, file);
    drainer->has_thread = error == 0;
    return error;
}

void drainer_stop(struct cachefile *file)
{
    if (file->drainer != NULL && file->drainer->has_thread) {
        pthread_join(file->drainer->thread, NULL);
    }
}

void drainer_destroy(struct cachefile *file)
{
    if (file->drainer != NULL) {
        sender_destroy(file->drainer->sender);
        ranges_destroy(&file->drainer->batch.zeroings);
        region_destroy(file->drainer, 1, sizeof *file->drainer);
        file->drainer = NULL;
    }
}
