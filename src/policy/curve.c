#include "config.h"

#include "policy/curve.h"

#include "base/hash_table.h"
#include "base/util.h"

/*
 * A miniature has a sixteenth of the frames that it stands for, which bounds the time spent on it,
 * within these limits. Fewer frames no longer behave like the policy; more add little accuracy.
 */
#define SCALE 16
#define MIN_FRAMES 128
#define MAX_FRAMES 1024

/* Each miniature takes the samples in batches, for which it stays in the processor's cache. */
#define BATCH 1024

struct sample {
    page_id page;
    uint64_t hash;
    enum access_kind kind;
};

struct miniature {
    uint64_t stands_for; /* frames */
    uint64_t threshold;  /* it sees the pages whose hash is at most this */
    uint64_t misses;
    uint64_t shared_misses; /* on the pages that the next larger one sees too */
    uint32_t used;
    struct replacer *replacer;
    struct hash_table *table;
    page_id pages[MAX_FRAMES];
};

struct curve {
    uint64_t accesses;
    uint64_t sampled;
    uint64_t threshold; /* the highest */
    struct miniature miniatures[CURVE_POINTS];
    uint32_t pending;
    struct sample samples[BATCH];
};

static double sampled_share(const struct miniature *miniature)
{
    return (double)miniature->replacer->frames / (double)miniature->stands_for;
}

struct curve *curve_create(const struct policy *policy, const struct policy_config *config)
{
    struct curve *const curve = calloc(1, sizeof *curve);

    for (uint32_t i = 0; curve != NULL && i < CURVE_POINTS; i++) {
        struct miniature *const miniature = &curve->miniatures[i];
        const uint64_t frames = (uint64_t)config->frames << i >> CURVE_OWN_POINT;
        struct policy_config small = *config;

        small.frames = min_u32(frames, clamp_u32(frames / SCALE, MIN_FRAMES, MAX_FRAMES));
        miniature->stands_for = frames;
        miniature->threshold =
            small.frames < frames ? UINT64_MAX / frames * small.frames : UINT64_MAX;
        miniature->replacer = replacer_create(policy, &small);
        miniature->table = hash_table_create(HASH_TABLE_BUCKET_CAPACITY);
        curve->threshold = max_u64(curve->threshold, miniature->threshold);
        if (miniature->replacer == NULL || miniature->table == NULL) {
            curve_destroy(curve);
            return NULL;
        }
    }
    return curve;
}

void curve_destroy(struct curve *curve)
{
    for (uint32_t i = 0; curve != NULL && i < CURVE_POINTS; i++) {
        replacer_destroy(curve->miniatures[i].replacer);
        hash_table_destroy(curve->miniatures[i].table);
    }
    free(curve);
}

/* True for a miss. */
static bool simulate(struct miniature *miniature, page_id page, enum access_kind kind)
{
    struct replacer *const replacer = miniature->replacer;
    frame_id frame = 0;

    if (hash_table_find(miniature->table, page, &frame)) {
        replacer_record(replacer, frame, page, kind);
        return false;
    }
    const bool full = miniature->used == replacer->frames;

    frame = full ? replacer_victim(replacer, page) : miniature->used;
    if (hash_table_insert(miniature->table, page, frame) != 0) {
        return true; /* the page goes uncached, which only blurs the estimate */
    }
    if (full) {
        hash_table_remove(miniature->table, miniature->pages[frame]);
        replacer_evict(replacer, frame, miniature->pages[frame]);
    } else {
        miniature->used++;
    }
    miniature->pages[frame] = page;
    replacer_record(replacer, frame, page, kind);
    replacer_set_evictable(replacer, frame, true);
    return true;
}

static void run_batch(struct curve *curve)
{
    for (uint32_t i = 0; i < CURVE_POINTS; i++) {
        struct miniature *const miniature = &curve->miniatures[i];
        const uint64_t shared = i + 1 < CURVE_POINTS ? miniature[1].threshold : 0;

        for (uint32_t j = 0; j < curve->pending; j++) {
            const struct sample *const sample = &curve->samples[j];

            if (sample->hash <= miniature->threshold &&
                simulate(miniature, sample->page, sample->kind)) {
                miniature->misses++;
                miniature->shared_misses += sample->hash <= shared;
            }
        }
    }
    curve->pending = 0;
}

void curve_record(struct curve *curve, page_id page, enum access_kind kind)
{
    /* Not the hash that the tables use, or all sampled pages would want the same slots. */
    const uint64_t hash = mix_u64(~page);

    curve->accesses++;
    if (hash > curve->threshold) {
        return;
    }
    curve->sampled++;
    curve->samples[curve->pending++] = (struct sample){page, hash, kind};
    if (curve->pending == BATCH) {
        run_batch(curve);
    }
}

void curve_reset(struct curve *curve)
{
    run_batch(curve);
    curve->accesses = curve->sampled = 0;
    for (uint32_t i = 0; i < CURVE_POINTS; i++) {
        curve->miniatures[i].misses = curve->miniatures[i].shared_misses = 0;
    }
}

void curve_read(struct curve *curve, struct curve_estimate *estimate)
{
    const struct miniature *const miniatures = curve->miniatures;
    double lowest = 1;

    run_batch(curve);
    /*
     * Over the accesses that a fair sample would have had. Those that it did have depend on whether
     * the few hottest pages fell into it, and its misses hardly do.
     */
    double ratio = (double)miniatures[0].misses / sampled_share(&miniatures[0]) /
                   (double)max_u64(curve->accesses, 1);

    estimate->sampled = curve->sampled;
    for (uint32_t i = 0; i < CURVE_POINTS; i++) {
        /* Neighbours are compared on the same pages, or the luck of a sample would look like gain.
         */
        if (i > 0 && miniatures[i - 1].shared_misses > 0) {
            ratio *= (double)miniatures[i].misses / (double)miniatures[i - 1].shared_misses;
        }
        /* A rise with the size is nearly always noise. */
        lowest = ratio < lowest ? ratio : lowest;
        estimate->points[i].frames = miniatures[i].stands_for;
        estimate->points[i].miss_ratio = lowest;
    }
}
