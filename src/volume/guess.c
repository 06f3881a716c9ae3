#include "config.h"

#include "volume/guess.h"

#define NEAR_WINDOW (2 * MIB)
/* A wrong guess costs a near image time that a miss would not. On a far one, only the miss does. */
#define NEAR_GROWTH 4
#define FAR_GROWTH 16
#define NEAR_EVIDENCE 12
#define FAR_EVIDENCE 6
/* Uniformly random misses find a block that was fetched with a chance of retention over size. */
#define RETAINED_SHARE 32
#define LEAST_RETENTION (32 * MIB)

static bool try_take(struct guess_queue *queue)
{
    return !atomic_exchange_explicit(&queue->busy, true, memory_order_acquire);
}

static void give_back(struct guess_queue *queue)
{
    atomic_store_explicit(&queue->busy, false, memory_order_release);
}

/* Sizes the window, which stays a little ahead of what the scheduler lets onto the link. */
static struct store_link follow_link(struct guesser *guesser)
{
    const struct store_link link = store_link(pool_store(guesser->pool), IO_READ);
    const bool far = link.delay >= STORE_FAR_DELAY;
    const uint64_t asked = guesser->readahead;
    const uint64_t wanted = max_u64(far ? link.window + link.window / 2 : 0, NEAR_WINDOW);
    const uint32_t window =
        min_u32(pages_covering(asked != READAHEAD_AUTO ? asked : wanted), guesser->budget);

    if (guesser->window != window || guesser->far != far) {
        guesser->window = window;
        guesser->far = far;
    }
    return link;
}

void guess_retune(struct guesser *guesser, uint64_t readahead)
{
    guesser->readahead = readahead;
    guesser->budget = pool_prefetch_budget(guesser->pool);
    guesser->around = 0;
    follow_link(guesser);
}

static void plan_around(struct guess *guess, page_id page, enum presence presence)
{
    struct guesser *const guesser = guess->guesser;
    struct locality *const locality = &guesser->queues[guess->queue].locality;
    const uint64_t retention = max_u64(guesser->bytes / RETAINED_SHARE, LEAST_RETENTION);

    const struct store_link link =
        presence == PAGES_MISSING ? follow_link(guesser) : (struct store_link){0};

    if (guesser->far) {
        locality_note(locality, page, min_u32(retention / PAGE_BYTES, guesser->budget));
    }
    if (presence != PAGES_MISSING) {
        return;
    }
    const uint32_t most = min_u32(guesser->readahead / PAGE_BYTES, guesser->budget / 2);
    const uint32_t pages = guesser->far ? locality_choose(locality, &link, most) : 0;

    if (guesser->around != pages) {
        guesser->around = pages;
    }
    if (pages > 0) {
        const page_id first = page - page % pages;

        guess->advice.slot = STREAM_SLOTS;
        guess->advice.offset = (int64_t)(first * PAGE_BYTES);
        guess->advice.step = guess->advice.length = PAGE_BYTES;
        guess->advice.count = min_u32(pages_covering(guesser->bytes) - first, pages);
    }
}

struct guess guess_observe_read(struct guesser *guesser, const struct request *request,
                                uint32_t length, enum presence presence)
{
    struct guess_queue *const queue = &guesser->queues[request->queue];
    const bool far = guesser->far;
    const struct stream_limits limits = {guesser->bytes, guesser->window, guesser->budget,
                                         far ? FAR_GROWTH : NEAR_GROWTH,
                                         far ? FAR_EVIDENCE : NEAR_EVIDENCE};
    struct guess guess = {.guesser = guesser, .queue = request->queue};

    if (!try_take(queue)) {
        return guess;
    }
    guess.advice =
        stream_observe(&queue->readers, &limits, request->offset, length, presence != PAGES_HELD);
    guess.streaming = guess.advice.kind == ACCESS_SCAN && limits.window > 0 && far;
    if (guess.advice.kind == ACCESS_LOOKUP && presence != PAGES_HELD && limits.window > 0) {
        plan_around(&guess, request->offset / PAGE_BYTES, presence);
    }
    give_back(queue);
    return guess;
}

struct stream_advice guess_observe_write(struct guesser *guesser, const struct request *request,
                                         uint32_t length)
{
    struct guess_queue *const queue = &guesser->queues[request->queue];
    struct stream_advice advice = {0};

    if (try_take(queue)) {
        advice = stream_observe(&queue->writers, &(struct stream_limits){0}, request->offset,
                                length, false);
        give_back(queue);
    }
    return advice;
}

/* Starts on the records from this one on, and returns how many it got through. */
static uint32_t fetch_some(struct guesser *guesser, const struct stream_advice *advice,
                           uint32_t from, bool *any_missing)
{
    const uint64_t offset = (uint64_t)(advice->offset + from * advice->step);
    const uint64_t end = min_u64(offset + advice->length, guesser->bytes);
    const bool forward = advice->step == (int64_t)PAGE_BYTES;
    const bool backward = advice->step == -(int64_t)PAGE_BYTES;
    const uint32_t records =
        forward || backward ? min_u32(advice->count - from, forward ? UINT32_MAX : STORE_MAX_RUN)
                            : 1;
    const page_id first = offset / PAGE_BYTES - (backward ? records - 1 : 0);
    const uint32_t pages = forward || backward ? records : (uint32_t)(pages_covering(end) - first);

    if (pool_peek(guesser->pool, first, pages) != PAGES_MISSING) {
        return records;
    }
    *any_missing = true;

    const uint32_t done = pool_prefetch(guesser->pool, first, pages);
    return done == pages ? records : forward ? done : 0;
}

void guess_fetch(struct guess *guess)
{
    struct guess_queue *const queue = &guess->guesser->queues[guess->queue];
    struct stream_advice *const advice = &guess->advice;
    bool any_missing = false;
    uint32_t done = 0;

    for (uint32_t more = 1; done < advice->count && more > 0; done += more) {
        more = fetch_some(guess->guesser, advice, done, &any_missing);
    }
    if (done < advice->count && advice->slot < STREAM_SLOTS && try_take(queue)) {
        stream_fall_short(&queue->readers, advice, done);
        give_back(queue);
    }
    if (any_missing) {
        follow_link(guess->guesser);
    }
    advice->count = 0;
}
