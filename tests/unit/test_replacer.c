/* Each replacer against a naive model that scans every frame. */
#include "config.h"

#include <string.h>

#include "support/fixture.h"

#define FRAMES 70

struct model {
    uint32_t k; /* 0 for Clock */
    uint64_t now;
    frame_id hand;
    struct {
        uint32_t uses;
        uint64_t times[REPLACER_MAX_K]; /* the latest first */
        bool evictable;
        bool referenced;
    } frames[FRAMES];
};

static uint32_t model_size(const struct model *model)
{
    uint32_t size = 0;

    for (frame_id id = 0; id < FRAMES; id++) {
        size += model->frames[id].evictable;
    }
    return size;
}

static frame_id clock_victim(struct model *model)
{
    for (;;) {
        const frame_id id = model->hand;

        model->hand = (id + 1) % FRAMES;
        if (model->frames[id].evictable && !model->frames[id].referenced) {
            return id;
        }
        model->frames[id].referenced = false;
    }
}

static frame_id lru_k_victim(const struct model *model)
{
    frame_id victim = INVALID_FRAME;
    uint64_t lowest = UINT64_MAX;

    for (frame_id id = 0; id < FRAMES; id++) {
        const uint32_t uses = model->frames[id].uses;

        if (model->frames[id].evictable) {
            const uint64_t rank = uses < model->k
                                      ? model->frames[id].times[uses - 1]
                                      : model->now + model->frames[id].times[model->k - 1];

            victim = rank < lowest ? id : victim;
            lowest = min_u64(rank, lowest);
        }
    }
    return victim;
}

static frame_id model_evict(struct model *model)
{
    if (model_size(model) == 0) {
        return INVALID_FRAME;
    }
    const frame_id id = model->k == 0 ? clock_victim(model) : lru_k_victim(model);
    memset(&model->frames[id], 0, sizeof model->frames[id]);
    return id;
}

#define MOST_FRAMES 400000

static page_id pages[MOST_FRAMES]; /* matters only to policies that remember evicted pages */

static frame_id evict(struct replacer *replacer)
{
    const frame_id id = replacer_victim(replacer, INVALID_PAGE);

    if (id != INVALID_FRAME) {
        replacer_evict(replacer, id, pages[id]);
    }
    return id;
}

static void check_forecast(struct replacer *replacer, struct model future)
{
    frame_id victims[FRAMES];
    const uint32_t count = replacer_next_victims(replacer, victims, FRAMES);

    REQUIRE(count == model_size(&future), "the forecast has %u frames", count);
    for (uint32_t i = 0; i < count; i++) {
        REQUIRE(victims[i] == model_evict(&future), "victim %u of the forecast", i);
    }
}

static void take_step(struct replacer *replacer, struct model *model, struct random *random,
                      uint64_t calm)
{
    const frame_id id = random_below(random, 1 + random_below(random, FRAMES));
    const uint64_t choice = random_below(random, 100 + calm);
    __typeof__(&model->frames[0]) frame = &model->frames[id];

    if (choice < 10) {
        REQUIRE(evict(replacer) == model_evict(model), "the victims differ");
    } else if (choice < 12) {
        replacer_remove(replacer, id);
        memset(frame, 0, sizeof *frame);
    } else if (choice < 13) {
        check_forecast(replacer, *model);
    } else if (choice < 55) {
        const bool evictable = choice < 40;

        replacer_set_evictable(replacer, id, evictable);
        frame->referenced |= evictable && !frame->evictable && frame->uses > 0;
        frame->evictable = evictable && frame->uses > 0;
    } else {
        replacer_record(replacer, id, id, choice % 2 == 0 ? ACCESS_LOOKUP : ACCESS_SCAN);
        memmove(frame->times + 1, frame->times, sizeof frame->times - sizeof *frame->times);
        frame->times[0] = ++model->now;
        frame->uses++;
        frame->referenced = true;
    }
}

static const struct {
    const struct policy *policy;
    uint32_t k;
    uint32_t model_k;
} variants[] = {
    {&policy_clock, 2, 0}, {&policy_lru, 2, 1},   {&policy_lru_k, 1, 1},
    {&policy_lru_k, 2, 2}, {&policy_lru_k, 3, 3}, {&policy_lru_k, REPLACER_MAX_K, REPLACER_MAX_K},
};

START_TEST(it_agrees_with_the_naive_model)
{
    static struct model model;
    struct replacer *const replacer = replacer_create(
        variants[_i].policy, &(struct policy_config){.frames = FRAMES, .k = variants[_i].k});
    struct random random = random_stream((uint64_t)_i);

    model.k = variants[_i].model_k;
    for (int step = 0; step < 60000; step++) {
        /* Calm spells let frames gather long histories. */
        take_step(replacer, &model, &random, step / 5000 % 2 * 5000);
        REQUIRE(replacer_size(replacer) == model_size(&model), "size, step %d", step);
    }
    replacer_destroy(replacer);
}
END_TEST

static struct replacer *after_uses(const struct policy *policy, const char *uses)
{
    struct replacer *const replacer =
        replacer_create(policy, &(struct policy_config){.frames = 8, .k = 2});

    for (const char *use = uses; *use != '\0'; use++) {
        replacer_record(replacer, *use - '0', *use - '0', ACCESS_LOOKUP);
        replacer_set_evictable(replacer, *use - '0', true);
    }
    return replacer;
}

static void expect_victims(struct replacer *replacer, const char *victims)
{
    for (; *victims != '\0'; victims++) {
        ck_assert_uint_eq(evict(replacer), *victims - '0');
    }
    ck_assert_uint_eq(evict(replacer), INVALID_FRAME);
    replacer_destroy(replacer);
}

START_TEST(each_orders_the_same_uses_its_own_way)
{
    expect_victims(after_uses(&policy_clock, "31203214"), "01234");
    expect_victims(after_uses(&policy_lru, "31203214"), "03214");
    expect_victims(after_uses(&policy_lru_k, "31203214"), "04312");
}
END_TEST

START_TEST(a_repeat_is_no_further_use)
{
    struct replacer *const replacer = after_uses(&policy_lru_k, "01");

    replacer_record(replacer, 0, 0, ACCESS_REPEAT);
    expect_victims(replacer, "01");
}
END_TEST

/* A policy that scanned the held frames for each eviction would not finish. */
START_TEST(held_frames_are_not_scanned_again)
{
    const uint32_t frames = MOST_FRAMES;
    struct replacer *const replacer = replacer_create(
        policy_find(policy_names()[_i]), &(struct policy_config){.frames = frames, .k = 2});

    for (frame_id id = 0; id < frames - 1; id++) {
        replacer_record(replacer, id, id, ACCESS_LOOKUP);
    }
    for (uint32_t round = 0; round < frames; round++) {
        replacer_record(replacer, frames - 1, pages[frames - 1] = frames + round, ACCESS_LOOKUP);
        replacer_set_evictable(replacer, frames - 1, true);
        REQUIRE(evict(replacer) == frames - 1, "a held frame is evicted");
    }
    replacer_destroy(replacer);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("replacers");

    tcase_add_loop_test(tests, it_agrees_with_the_naive_model, 0, COUNT(variants));
    tcase_add_test(tests, each_orders_the_same_uses_its_own_way);
    tcase_add_test(tests, a_repeat_is_no_further_use);
    tcase_add_loop_test(tests, held_frames_are_not_scanned_again, 0, policy_count());
    return harness_run();
}
