#include "config.h"

#include "cachefile/reclaim.h"

#include <errno.h>

#include "base/region.h"
#include "cachefile/fetch.h"
#include "cachefile/fills.h"

#define MOVES_AT_ONCE 1024
#define IDLE_TIME SECOND
#define RETRY_TIME (100 * MILLISECOND)
/* Bounds how long changes can wait for room behind a run of hot segments. */
#define MAX_CREDIT (512 * MIB / PAGE_BYTES)

/* All of it belongs to the thread. */
struct reclaimer {
    uint8_t buffers[MOVES_AT_ONCE][BC_PAGE_SIZE];
    struct fetch fetches[MOVES_AT_ONCE];
    struct fill moves[MOVES_AT_ONCE];
    uint64_t hot[2 * MAX_SEGMENT_BLOCKS]; /* a page that the client lets go can be chosen twice */
    /*
     * Pages that may be moved. Each segment earns half of its size, so that the log always gains
     * room, and yet a hot set that was read in one go stays whole.
     */
    uint64_t credit;
    pthread_t thread;
    bool has_thread;
};

static uint64_t credit_limit(const struct layout *layout)
{
    return min_u64(layout->ring / 4, MAX_CREDIT);
}

static bool is_held(const struct cachefile *file, uint64_t position)
{
    const struct store_client *const client = file->store.client;

    return client != NULL && client->holds(client, entry_page(*ring_entry(&file->ring, position)));
}

/* Pages that the client holds come first: they are too hot ever to be read from here. */
static uint32_t choose(struct cachefile *file)
{
    struct reclaimer *const reclaimer = file->reclaimer;
    const struct ring *const ring = &file->ring;
    uint32_t count = 0;

    reclaimer->credit =
        min_u64(reclaimer->credit, credit_limit(&ring->layout)) + ring->layout.records / 2;
    for (int pass = 0; pass < 2; pass++) {
        for (uint32_t i = 0; i < ring->layout.records && count < reclaimer->credit; i++) {
            const uint64_t position = ring->at.tail + i;

            if (!ring_is_live(ring, position)) {
                continue;
            }
            const bool held = is_held(file, position);
            if (pass == 0 ? held : !held && ring_is_referenced(ring, position)) {
                reclaimer->hot[count++] = position;
            }
        }
    }
    reclaimer->credit -= count;
    return count;
}

/* Returns once the writer has appended the pages, or dropped them. */
static void move_pages(struct cachefile *file, const uint64_t *positions, uint32_t count)
{
    struct reclaimer *const reclaimer = file->reclaimer;

    pthread_mutex_unlock(&file->lock);
    for (uint32_t i = 0; i < count; i++) {
        reclaimer->fetches[i].position = positions[i];
        reclaimer->fetches[i].data = reclaimer->buffers[i];
    }
    fetch_from_log(file, reclaimer->fetches, count);
    pthread_mutex_lock(&file->lock);
    for (uint32_t i = 0; i < count; i++) {
        const struct entry entry = *ring_entry(&file->ring, positions[i]);

        if (reclaimer->fetches[i].result == 0) {
            reclaimer->moves[i] = (struct fill){
                {.page = entry_page(entry), .data = reclaimer->buffers[i]},
                file,
                FILL_MOVE,
                entry_partial(entry),
                positions[i],
            };
            fills_enqueue(file, &reclaimer->moves[i]);
        }
    }
    while (file->fills->moving > 0) {
        wait_for(&file->reclaimer_needed, &file->lock);
    }
}

static void evict_segment(struct cachefile *file)
{
    const uint32_t count = choose(file);

    for (uint32_t done = 0; done < count; done += MOVES_AT_ONCE) {
        move_pages(file, file->reclaimer->hot + done, min_u32(count - done, MOVES_AT_ONCE));
    }
    ring_evict(&file->ring);
}

static void checkpoint(struct cachefile *file)
{
    pthread_mutex_unlock(&file->lock);
    const int error = state_checkpoint(file);
    if (error != 0) {
        state_log_error(file, error, "write the cache file");
    }
    pthread_mutex_lock(&file->lock);

    const uint64_t retry = monotonic_now() + RETRY_TIME;
    while (error != 0 && !file->stopping && monotonic_now() < retry) {
        wait_until(&file->reclaimer_needed, &file->lock, retry);
    }
}

static void *work(void *argument)
{
    struct cachefile *const file = argument;
    uint64_t seen_head = NO_POSITION;
    uint64_t idle_at = NEVER;

    pthread_mutex_lock(&file->lock);
    while (!file->stopping) {
        const uint64_t head = file->ring.at.head;

        if (state_should_reclaim(file)) {
            if (file->ring.at.tail == file->stored.tail) {
                evict_segment(file);
            }
            checkpoint(file);
        } else if (head == file->stored.head) {
            wait_for(&file->reclaimer_needed, &file->lock);
        } else if (head != seen_head) {
            seen_head = head;
            idle_at = monotonic_now() + IDLE_TIME;
        } else if (monotonic_now() >= idle_at) {
            checkpoint(file);
        } else {
            wait_until(&file->reclaimer_needed, &file->lock, idle_at);
        }
    }
    pthread_mutex_unlock(&file->lock);
    return NULL;
}

int reclaimer_start(struct cachefile *file)
{
    struct reclaimer *const reclaimer = region_create(1, sizeof *reclaimer);

    if ((file->reclaimer = reclaimer) == NULL) {
        return -ENOMEM;
    }
    reclaimer->credit = credit_limit(&file->ring.layout);

    const int error = thread_start(&reclaimer->thread, "bc-reclaim", work, file);
    reclaimer->has_thread = error == 0;
    return error;
}

void reclaimer_stop(struct cachefile *file)
{
    if (file->reclaimer != NULL && file->reclaimer->has_thread) {
        pthread_join(file->reclaimer->thread, NULL);
    }
    region_destroy(file->reclaimer, 1, sizeof *file->reclaimer);
    file->reclaimer = NULL;
}
