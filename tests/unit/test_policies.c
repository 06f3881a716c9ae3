/* Whole policies on traces: against plain models, on the patterns they are for, and estimated. */
#include "config.h"

#include <math.h>
#include <string.h>

#include "policy/curve.h"
#include "support/fixture.h"

#define PAGES 20000
#define MAX_FRAMES 16384

/* A cache of nothing but a policy. */
struct cache {
    struct replacer *replacer;
    uint32_t used;
    uint64_t misses;
    page_id pages[MAX_FRAMES];
    uint32_t frame_after[PAGES]; /* the page's frame plus 1, or 0 */
};

static struct cache cache;

static void begin(const struct policy *policy, uint32_t frames, const uint64_t *next_use)
{
    replacer_destroy(cache.replacer);
    memset(&cache, 0, sizeof cache);
    cache.replacer = replacer_create(policy, &(struct policy_config){frames, 2, next_use});
}

static void end(void)
{
    replacer_destroy(cache.replacer);
    cache.replacer = NULL;
}

static bool hits(page_id page, enum access_kind kind)
{
    const bool hit = cache.frame_after[page] != 0;
    frame_id frame = hit ? cache.frame_after[page] - 1 : cache.used;

    if (!hit && cache.used == cache.replacer->frames) {
        frame = replacer_victim(cache.replacer, page);
        replacer_evict(cache.replacer, frame, cache.pages[frame]);
        cache.frame_after[cache.pages[frame]] = 0;
    } else if (!hit) {
        cache.used++;
    }
    cache.misses += !hit;
    cache.pages[frame] = page;
    cache.frame_after[page] = frame + 1;
    replacer_record(cache.replacer, frame, page, kind);
    replacer_set_evictable(cache.replacer, frame, true);
    return hit;
}

/* How many of the pages hit, in order. */
static uint32_t pass(page_id first, uint32_t count, enum access_kind kind)
{
    uint32_t total = 0;

    for (page_id page = first; page < first + count; page++) {
        total += hits(page, kind);
    }
    return total;
}

/* Roughly Zipf's law: each doubling of the page number gets the same share. */
static page_id skewed(struct random *random, uint64_t pages)
{
    return (page_id)pow((double)pages, (double)random_below(random, 1 << 30) / (1 << 30)) - 1;
}

/* ARC as its paper's four cases have it. Each page is in one list, ordered by a time. */
enum {
    NOWHERE,
    T1,
    T2,
    B1,
    B2,
    LISTS
};
enum {
    ARC_PAGES = 100
};

struct arc_model {
    int list[ARC_PAGES];
    uint64_t time[ARC_PAGES];
    uint32_t size[LISTS];
    uint64_t now;
    double p;
};

static void arc_move(struct arc_model *arc, page_id page, int list)
{
    arc->size[arc->list[page]]--;
    arc->size[arc->list[page] = list]++;
    arc->time[page] = ++arc->now;
}

static void arc_move_oldest(struct arc_model *arc, int from, int to)
{
    page_id oldest = INVALID_PAGE;

    for (page_id page = 0; page < ARC_PAGES; page++) {
        if (arc->list[page] == from &&
            (oldest == INVALID_PAGE || arc->time[page] < arc->time[oldest])) {
            oldest = page;
        }
    }
    REQUIRE(oldest != INVALID_PAGE, "the model takes from an empty list");
    arc_move(arc, oldest, to);
}

static void arc_replace(struct arc_model *arc, page_id page)
{
    const uint32_t t1 = arc->size[T1];
    const bool first = t1 > 0 && (t1 > arc->p || (arc->list[page] == B2 && t1 == arc->p));

    arc_move_oldest(arc, first ? T1 : T2, first ? B1 : B2);
}

static bool arc_hits(struct arc_model *arc, page_id page, uint32_t c)
{
    const uint32_t *const size = arc->size;
    const uint32_t total = size[T1] + size[T2] + size[B1] + size[B2];
    const int list = arc->list[page];

    if (list == B1) {
        arc->p = fmin(c, arc->p + fmax(1, (double)size[B2] / size[B1]));
        arc_replace(arc, page);
    } else if (list == B2) {
        arc->p = fmax(0, arc->p - fmax(1, (double)size[B1] / size[B2]));
        arc_replace(arc, page);
    } else if (list == NOWHERE && size[T1] == c) {
        arc_move_oldest(arc, T1, NOWHERE);
    } else if (list == NOWHERE && total >= c) {
        if (size[T1] + size[B1] == c || total == 2 * c) {
            arc_move_oldest(arc, size[T1] + size[B1] == c ? B1 : B2, NOWHERE);
        }
        arc_replace(arc, page);
    }
    arc_move(arc, page, list == NOWHERE ? T1 : T2);
    return list == T1 || list == T2;
}

START_TEST(arc_agrees_with_its_paper)
{
    static struct arc_model model;
    const uint32_t frames = 1 + 9 * (uint32_t)_i;
    struct random random = random_stream((uint64_t)_i);

    begin(&policy_arc, frames, NULL);
    for (uint64_t step = 0; step < 40000; step++) {
        const uint64_t phase = step / 500 % 3;
        const page_id page = phase == 0   ? skewed(&random, ARC_PAGES)
                             : phase == 1 ? (step / 4 + random_below(&random, 12)) % ARC_PAGES
                                          : step % ARC_PAGES;

        REQUIRE(hits(page, ACCESS_LOOKUP) == arc_hits(&model, page, frames), "step %d", (int)step);
    }
}
END_TEST

START_TEST(opt_agrees_with_looking_ahead_and_nothing_beats_it)
{
    enum {
        STEPS = 4000,
        KINDS = 60,
        FRAMES = 12
    };
    static page_id trace[STEPS];
    static uint64_t next_use[STEPS];
    struct random random = random_stream(0);
    uint64_t due[KINDS]; /* when each page is next used */
    bool held[KINDS] = {false};
    uint64_t misses = 0;

    memset(due, 0xff, sizeof due);
    for (int i = STEPS - 1; i >= 0; i--) {
        trace[i] = skewed(&random, KINDS);
        next_use[i] = due[trace[i]];
        due[trace[i]] = (uint64_t)i;
    }
    for (int i = 0; i < STEPS; i++) {
        if (!held[trace[i]] && ++misses > FRAMES) {
            int furthest = -1;

            for (int page = 0; page < KINDS; page++) {
                furthest =
                    held[page] && (furthest < 0 || due[page] > due[furthest]) ? page : furthest;
            }
            REQUIRE(furthest >= 0, "the model holds nothing");
            held[furthest] = false;
        }
        held[trace[i]] = true;
        due[trace[i]] = next_use[i];
    }
    for (int policy = -1; policy < policy_count(); policy++) {
        begin(policy < 0 ? &policy_opt : policy_find(policy_names()[policy]), FRAMES, next_use);
        for (int i = 0; i < STEPS; i++) {
            hits(trace[i], ACCESS_LOOKUP);
        }
        ck_assert(policy < 0 ? cache.misses == misses : cache.misses > misses);
    }
}
END_TEST

START_TEST(adaptive_keeps_most_of_the_cache_for_a_loop)
{
    const enum access_kind kind = _i == 0 ? ACCESS_LOOKUP : ACCESS_SCAN;

    begin(&policy_adaptive, 1000, NULL);
    pass(0, 5000, kind);
    for (int round = 0; round < 5; round++) {
        ck_assert_uint_ge(pass(0, 5000, kind), kind == ACCESS_LOOKUP ? 980 : 730);
    }
}
END_TEST

/* Pages come back once, a little less than a cacheful later. LRU misses each only the first time.
 */
static uint64_t misses_of_a_sliding_window(void)
{
    const uint64_t before = cache.misses;

    for (page_id page = 5000; page < 15000; page++) {
        hits(page, ACCESS_LOOKUP);
        hits(page - mix_u64(page) % 450, ACCESS_LOOKUP);
    }
    return cache.misses - before;
}

START_TEST(adaptive_turns_into_lru_when_recency_pays_and_still_survives_a_scan)
{
    begin(&policy_adaptive, 1000, NULL);
    for (int round = 0; round < 3; round++) {
        pass(1000, 1000, ACCESS_LOOKUP);
    }
    ck_assert_uint_lt(misses_of_a_sliding_window(), 11000);
    for (int round = 0; round < 3; round++) {
        pass(0, 500, ACCESS_LOOKUP);
    }
    pass(15000, 5000, ACCESS_SCAN);
    ck_assert_uint_eq(pass(0, 500, ACCESS_LOOKUP), 500);
}
END_TEST

START_TEST(adaptive_follows_a_hot_set_that_moves)
{
    begin(&policy_adaptive, 1000, NULL);
    for (page_id first = 0; first < 10000; first += 1000) {
        for (int round = 0; round < 3; round++) {
            pass(first, 900, ACCESS_LOOKUP);
        }
        ck_assert_uint_eq(pass(first, 900, ACCESS_LOOKUP), 900);
    }
}
END_TEST

/* Frames are held, removed and evicted out of turn, as the pool does it under load. */
START_TEST(any_order_of_calls_gives_evictable_victims)
{
    enum {
        FRAMES = 40
    };
    struct random random = random_stream((uint64_t)_i);
    frame_id forecast[FRAMES];

    begin(policy_find(policy_names()[_i]), FRAMES, NULL);
    struct replacer *const replacer = cache.replacer;
    for (int step = 0; step < 200000; step++) {
        const page_id page = skewed(&random, 300);
        const frame_id frame = random_below(&random, FRAMES);
        const uint64_t choice = random_below(&random, 10);
        const bool tracked = replacer_is_tracked(replacer, frame);

        if (choice < 5 && (tracked || cache.frame_after[page] == 0)) {
            cache.pages[frame] = tracked ? cache.pages[frame] : page;
            cache.frame_after[cache.pages[frame]] = frame + 1;
            replacer_record(replacer, frame, cache.pages[frame], (enum access_kind)(choice % 3));
        } else if (choice < 8) {
            replacer_set_evictable(replacer, frame, choice < 7);
        } else if (choice == 8 && tracked) {
            replacer_evict(replacer, frame, step % 4 != 0 ? cache.pages[frame] : INVALID_PAGE);
            cache.frame_after[cache.pages[frame]] = 0;
        } else if (replacer_size(replacer) > 0) {
            const frame_id victim = replacer_victim(replacer, page);

            REQUIRE(victim < FRAMES && replacer_is_evictable(replacer, victim), "step %d", step);
            for (uint32_t i = replacer_next_victims(replacer, forecast, 8); i-- > 0;) {
                REQUIRE(replacer_is_evictable(replacer, forecast[i]), "forecast, step %d", step);
            }
        }
    }
}
END_TEST

START_TEST(the_estimated_curve_is_close_to_the_exact_one)
{
    enum {
        STEPS = 200000,
        FRAMES = 2048
    };
    static page_id trace[STEPS];
    const struct policy *const policy = policy_find(policy_names()[_i]);
    struct curve *const curve = curve_create(policy, &(struct policy_config){FRAMES, 2, NULL});
    struct random random = random_stream(0);
    struct curve_estimate estimate;
    double error = 0;

    for (int i = 0; i < STEPS; i++) {
        curve_record(curve, trace[i] = skewed(&random, PAGES), ACCESS_LOOKUP);
    }
    curve_read(curve, &estimate);
    curve_destroy(curve);
    for (int point = 0; point < CURVE_POINTS; point++) {
        ck_assert_uint_eq(estimate.points[point].frames, FRAMES / 8 << point);
        begin(policy, estimate.points[point].frames, NULL);
        for (int i = 0; i < STEPS; i++) {
            hits(trace[i], ACCESS_LOOKUP);
        }
        error += fabs(estimate.points[point].miss_ratio - (double)cache.misses / STEPS);
    }
    ck_assert_double_le(error / CURVE_POINTS, 0.03);
}
END_TEST

/* Three passes over data that fits, or one pass over far more than fits. */
START_TEST(the_curve_promises_no_gain_where_every_miss_is_a_first_use)
{
    const page_id pages = _i == 0 ? 16384 : 1000000;

    for (uint32_t frames = 40000; frames < 600000; frames += frames / 2) {
        struct curve *const curve =
            curve_create(policy_find(NULL), &(struct policy_config){frames, 2, NULL});
        struct curve_estimate estimate;

        for (page_id i = 0; i < (_i == 0 ? 3 : 1) * pages; i++) {
            curve_record(curve, 1000 * (page_id)frames + i % pages, ACCESS_LOOKUP);
        }
        curve_read(curve, &estimate);
        curve_destroy(curve);
        ck_assert_double_eq(estimate.points[CURVE_POINTS - 1].miss_ratio,
                            estimate.points[CURVE_OWN_POINT].miss_ratio);
        ck_assert_double_eq_tol(estimate.points[CURVE_OWN_POINT].miss_ratio, _i == 0 ? 1.0 / 3 : 1,
                                0.05);
    }
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("policies");

    tcase_add_checked_fixture(tests, NULL, end);
    tcase_add_loop_test(tests, arc_agrees_with_its_paper, 0, 5);
    tcase_add_test(tests, opt_agrees_with_looking_ahead_and_nothing_beats_it);
    tcase_add_loop_test(tests, adaptive_keeps_most_of_the_cache_for_a_loop, 0, 2);
    tcase_add_test(tests, adaptive_turns_into_lru_when_recency_pays_and_still_survives_a_scan);
    tcase_add_test(tests, adaptive_follows_a_hot_set_that_moves);
    tcase_add_loop_test(tests, any_order_of_calls_gives_evictable_victims, 0, policy_count());
    tcase_add_loop_test(tests, the_estimated_curve_is_close_to_the_exact_one, 0, policy_count());
    tcase_add_loop_test(tests, the_curve_promises_no_gain_where_every_miss_is_a_first_use, 0, 2);
    return harness_run();
}
