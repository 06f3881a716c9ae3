/*
 * The adaptive policy. As in LIRS (Jiang and Zhang, 2002), pages that come back soon are hot and
 * stay, and the others pass through a cold queue, from which the victims come. That keeps part of a
 * loop and ignores a scan. Two things differ:
 *
 * - A page displaces the least recently used hot page only if both of its earlier uses are later
 *   than that page's last two. One short gap is often chance.
 * - The cold share moves, as in DLIRS (Li, 2018), towards whichever side would have had more hits
 *   with a little more room. With nearly all of the cache cold, the policy is LRU.
 *
 * Comparing times takes the place of LIRS's stack, so each access costs constant time.
 */
#include "config.h"

#include <stdlib.h>
#include <string.h>

#include "base/region.h"
#include "base/util.h"
#include "policy/ghosts.h"
#include "policy/timeline.h"

/* LIRS's cold share, which costs a loop little. The hot share gets the same floor. */
#define LEAST_SHARE 0.01
/* "A little more room": enough evictions to see a trend in, and few enough to be near the edge. */
#define MARGIN_SHARE 0.1
/* Uses this close together, as a share of the cold queue, belong to one burst (as in 2Q). */
#define BURST_SHARE 0.25
/* As many ghosts for each frame as the memory budget has room for. */
#define GHOSTS_PER_FRAME 1.5
/* Misses over which their spacing is averaged, and the fewest steps that can cross the cache. */
#define SMOOTHING 64
/* The most that a stream's pages can take from others. With read-ahead, well under half. */
#define STREAM_SHARE 0.25
/* Any number above 1 keeps up; this one follows a step of the target within a few accesses. */
#define MAX_DEMOTIONS 64

enum queue {
    HOT,
    COLD,
    STREAMED, /* cold, and used once, by a sequential stream */
    QUEUES,
    DEMOTED = QUEUES /* in the cold queue, and not used since it was hot */
};

enum ghost_queue_name {
    WAS_COLD,
    WAS_HOT
};

/* A page's last two uses, in 62 bits so that a ghost can keep them. */
struct history {
    uint64_t last : 46;
    uint64_t gap : 16;   /* since the use before, as the top of a float; 0 if there was none */
    uint64_t status : 2; /* an enum queue, while it has a frame */
};

struct adaptive {
    struct replacer base;
    struct timeline queues[QUEUES];
    uint32_t counts[QUEUES];
    struct history *histories;
    struct ghosts ghosts;
    uint64_t now;
    uint64_t last_miss;
    double miss_spacing; /* accesses from one miss to the next */
    double cold_target;  /* frames */
    double least;        /* these two are the shares above, in frames */
    uint32_t margin;
    uint32_t capacity; /* frames that it had at the last eviction; read-ahead borrows some */
    bool has_evicted;
};

#define TIME_MASK ((UINT64_C(1) << 46) - 1)

static struct adaptive *adaptive_of(struct replacer *replacer)
{
    return CONTAINER_OF(replacer, struct adaptive, base);
}

static enum queue queue_of(struct history history)
{
    return history.status == DEMOTED ? COLD : (enum queue)history.status;
}

static bool was_hot(struct history history)
{
    return history.status == HOT || history.status == DEMOTED;
}

static uint16_t encode_gap(uint64_t gap)
{
    const float value = (float)gap;
    uint32_t bits = 0;

    memcpy(&bits, &value, sizeof bits);
    return (uint16_t)(bits >> 15);
}

/* The time of the use before the last, or 0. */
static uint64_t previous_use(struct history history)
{
    const uint32_t bits = (uint32_t)history.gap << 15;
    float gap = 0;

    memcpy(&gap, &bits, sizeof gap);
    return history.gap != 0 ? history.last - (uint64_t)gap : 0;
}

static void destroy(struct replacer *replacer)
{
    struct adaptive *const adaptive = adaptive_of(replacer);

    for (int queue = 0; queue < QUEUES; queue++) {
        timeline_destroy(&adaptive->queues[queue]);
    }
    ghosts_destroy(&adaptive->ghosts);
    region_destroy(adaptive->histories, replacer->frames, sizeof *adaptive->histories);
    free(adaptive);
}

static struct replacer *create(const struct policy_config *config)
{
    struct adaptive *const adaptive = calloc(1, sizeof *adaptive);
    const uint32_t frames = config->frames;

    if (adaptive == NULL) {
        return NULL;
    }
    adaptive->base.frames = adaptive->capacity = frames;
    adaptive->cold_target = adaptive->least = frames * LEAST_SHARE > 1 ? frames * LEAST_SHARE : 1;
    adaptive->margin = (uint32_t)(frames * MARGIN_SHARE) + 1;
    adaptive->miss_spacing = 1;
    adaptive->histories = region_create_huge(frames, sizeof *adaptive->histories);
    if (adaptive->histories == NULL ||
        ghosts_init(&adaptive->ghosts, (uint32_t)(frames * GHOSTS_PER_FRAME) + 1) != 0 ||
        timeline_init(&adaptive->queues[HOT], &adaptive->base, frames, 1) != 0 ||
        timeline_init_beside(&adaptive->queues[COLD], &adaptive->queues[HOT]) != 0 ||
        timeline_init_beside(&adaptive->queues[STREAMED], &adaptive->queues[HOT]) != 0) {
        destroy(&adaptive->base);
        return NULL;
    }
    return &adaptive->base;
}

static void leave(struct adaptive *adaptive, frame_id frame)
{
    const enum queue queue = queue_of(adaptive->histories[frame]);

    timeline_erase(&adaptive->queues[queue], frame);
    adaptive->counts[queue]--;
}

static void join(struct adaptive *adaptive, frame_id frame, enum queue status)
{
    adaptive->histories[frame].status = status & 3;

    const enum queue queue = queue_of(adaptive->histories[frame]);
    timeline_record(&adaptive->queues[queue], frame, 0);
    adaptive->counts[queue]++;
}

static double hot_room(const struct adaptive *adaptive)
{
    return adaptive->capacity - adaptive->cold_target - adaptive->counts[HOT];
}

/* A few at a time, so that no access pays for a large move of the target. */
static void demote_excess(struct adaptive *adaptive)
{
    for (int turn = 0; turn < MAX_DEMOTIONS && hot_room(adaptive) < 0; turn++) {
        const frame_id frame = timeline_oldest(&adaptive->queues[HOT]);

        if (frame == INVALID_FRAME) {
            break;
        }
        leave(adaptive, frame);
        join(adaptive, frame, DEMOTED);
    }
}

/*
 * A miss on a page that was evicted a moment ago calls for more room on its side. The step is the
 * spacing of the misses, so the target follows a change as fast when misses are rare.
 */
static void adapt(struct adaptive *adaptive, const struct ghost *ghost)
{
    const double frames = adaptive->base.frames;

    adaptive->miss_spacing +=
        ((double)(adaptive->now - adaptive->last_miss) - adaptive->miss_spacing) / SMOOTHING;
    adaptive->last_miss = adaptive->now;
    if (ghost == NULL || ghost_age(&adaptive->ghosts, ghost) >= adaptive->margin) {
        return;
    }
    const double most = frames > SMOOTHING ? frames / SMOOTHING : 1;
    const double step = adaptive->miss_spacing < most ? adaptive->miss_spacing : most;
    double target = adaptive->cold_target + (ghost->queue == WAS_COLD ? step : -step);

    target = target < frames - adaptive->least ? target : frames - adaptive->least;
    adaptive->cold_target = target > adaptive->least ? target : adaptive->least;
}

static bool beats_oldest_hot(struct adaptive *adaptive, struct history history)
{
    const frame_id frame = timeline_oldest(&adaptive->queues[HOT]);

    return frame != INVALID_FRAME && history.last > adaptive->histories[frame].last &&
           previous_use(history) >= previous_use(adaptive->histories[frame]);
}

/* Sets the history of a page that has missed, and returns the queue that it has earned. */
static enum queue admit(struct adaptive *adaptive, struct history *history, page_id page,
                        enum access_kind kind)
{
    struct ghost *const ghost = ghosts_find(&adaptive->ghosts, page);

    adapt(adaptive, ghost);
    if (ghost != NULL) {
        *history =
            (struct history){.last = ghost->note & TIME_MASK, .gap = (uint16_t)(ghost->note >> 46)};
        ghosts_remove(&adaptive->ghosts, ghost);
        return hot_room(adaptive) >= 1 || beats_oldest_hot(adaptive, *history) ? HOT : COLD;
    }
    /* The first pages are hot for nothing. A stream leaves room, or it would demote earlier ones.
     */
    const double reserve = kind == ACCESS_SCAN ? adaptive->base.frames * STREAM_SHARE : 0;

    *history = (struct history){0};
    if (!adaptive->has_evicted && hot_room(adaptive) >= 1 + reserve) {
        return HOT;
    }
    return kind == ACCESS_SCAN ? STREAMED : COLD;
}

static bool is_burst(const struct adaptive *adaptive, frame_id frame)
{
    const enum queue status = adaptive->histories[frame].status;

    return (status == COLD || status == STREAMED) &&
           (double)timeline_age(&adaptive->queues[status], frame) <
               adaptive->cold_target * BURST_SHARE;
}

static void record(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind)
{
    struct adaptive *const adaptive = adaptive_of(replacer);
    struct history *const history = &adaptive->histories[frame];
    enum queue queue = HOT;
    bool burst = false;

    adaptive->now++;
    if (!replacer_is_tracked(replacer, frame)) {
        queue = admit(adaptive, history, page, kind);
    } else {
        burst = is_burst(adaptive, frame);
        if (history->status != HOT && history->status != DEMOTED && hot_room(adaptive) < 1 &&
            (burst || !beats_oldest_hot(adaptive, *history))) {
            queue = COLD;
        }
        leave(adaptive, frame);
    }
    queue = kind == ACCESS_PROVEN ? HOT : queue;

    const uint64_t previous = burst ? previous_use(*history) : history->last;

    history->gap = previous != 0 ? encode_gap((adaptive->now - previous) & TIME_MASK) : 0;
    history->last = adaptive->now & TIME_MASK;
    join(adaptive, frame, queue);
    demote_excess(adaptive);
}

static void expect(struct replacer *replacer, frame_id frame)
{
    const struct adaptive *const adaptive = adaptive_of(replacer);

    __builtin_prefetch(&adaptive->histories[frame], 1);
    timeline_expect(&adaptive->queues[HOT], frame, 0);
}

static void set_evictable(struct replacer *replacer, frame_id frame, bool evictable)
{
    struct adaptive *const adaptive = adaptive_of(replacer);

    if (evictable) {
        timeline_restore(&adaptive->queues[queue_of(adaptive->histories[frame])], frame);
    }
}

/* The queues in the order in which they give up frames. */
static const enum queue *eviction_order(const struct adaptive *adaptive, page_id incoming)
{
    static const enum queue orders[2][QUEUES] = {{COLD, STREAMED, HOT}, {STREAMED, COLD, HOT}};
    const uint32_t streamed = adaptive->counts[STREAMED];

    return orders[incoming == PROVEN_PAGE || streamed >= adaptive->cold_target ||
                  streamed >= adaptive->base.frames * STREAM_SHARE];
}

static frame_id victim(struct replacer *replacer, page_id incoming)
{
    struct adaptive *const adaptive = adaptive_of(replacer);
    frame_id frame = INVALID_FRAME;

    adaptive->has_evicted = true;
    adaptive->capacity =
        adaptive->counts[HOT] + adaptive->counts[COLD] + adaptive->counts[STREAMED];
    demote_excess(adaptive);
    for (int i = 0; i < QUEUES && frame == INVALID_FRAME; i++) {
        frame = timeline_oldest(&adaptive->queues[eviction_order(adaptive, incoming)[i]]);
    }
    return frame;
}

static void forget(struct replacer *replacer, frame_id frame, page_id evicted)
{
    struct adaptive *const adaptive = adaptive_of(replacer);
    const struct history history = adaptive->histories[frame];

    leave(adaptive, frame);
    if (evicted == INVALID_PAGE) {
        return;
    }
    /* Such a page is too old to earn its way back, so its ghost serves only to move the target. */
    if (was_hot(history) && adaptive->ghosts.queues[WAS_HOT].count >= adaptive->margin) {
        ghosts_remove_oldest(&adaptive->ghosts, WAS_HOT);
    }
    ghosts_add(&adaptive->ghosts, was_hot(history) ? WAS_HOT : WAS_COLD, evicted,
               (uint64_t)history.gap << 46 | history.last);
}

/* Hot pages are left out: they go by way of the cold queue, and most never do. */
static uint32_t next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit)
{
    struct adaptive *const adaptive = adaptive_of(replacer);
    const enum queue *const order = eviction_order(adaptive, INVALID_PAGE);
    const uint32_t count = timeline_list(&adaptive->queues[order[0]], victims, 0, limit, NULL);

    return timeline_list(&adaptive->queues[order[1]], victims, count, limit, NULL);
}

static bool is_proven(const struct replacer *replacer, frame_id frame)
{
    return was_hot(CONTAINER_OF(replacer, struct adaptive, base)->histories[frame]);
}

const struct policy policy_adaptive = {
    .name = "adaptive",
    .create = create,
    .destroy = destroy,
    .record = record,
    .expect = expect,
    .set_evictable = set_evictable,
    .victim = victim,
    .forget = forget,
    .next_victims = next_victims,
    .is_proven = is_proven,
};
