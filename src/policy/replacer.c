#include "config.h"

#include "policy/replacer.h"

#include <pthread.h>

#include "base/parse.h"
#include "base/region.h"
#include "base/util.h"

static const struct policy *const registry[] = {&policy_adaptive, &policy_lru_k, &policy_lru,
                                                &policy_clock, &policy_arc};

static const char *names[LENGTH(registry) + 1];

static void collect_names(void)
{
    for (size_t i = 0; i < LENGTH(registry); i++) {
        names[i] = registry[i]->name;
    }
}

const char *const *policy_names(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, collect_names);
    return names;
}

const struct policy *policy_find(const char *name)
{
    const int index = name != NULL ? parse_choice(name, policy_names()) : 0;

    return index >= 0 ? registry[index] : NULL;
}

struct replacer *replacer_create(const struct policy *policy, const struct policy_config *config)
{
    struct replacer *const replacer = policy->create(config);

    if (replacer == NULL) {
        return NULL;
    }
    replacer->policy = policy;
    replacer->frames = config->frames;
    replacer->status = region_create(config->frames, sizeof *replacer->status);
    if (replacer->status == NULL) {
        policy->destroy(replacer);
        return NULL;
    }
    return replacer;
}

void replacer_destroy(struct replacer *replacer)
{
    if (replacer != NULL) {
        region_destroy(replacer->status, replacer->frames, sizeof *replacer->status);
        replacer->policy->destroy(replacer);
    }
}

void replacer_record(struct replacer *replacer, frame_id frame, page_id page, enum access_kind kind)
{
    if (replacer->status[frame] == REPLACER_UNTRACKED) {
        replacer->policy->record(replacer, frame, page, kind == ACCESS_REPEAT ? ACCESS_SCAN : kind);
        replacer->status[frame] = REPLACER_HELD;
    } else if (kind != ACCESS_REPEAT) {
        replacer->policy->record(replacer, frame, page, kind);
    }
}

void replacer_set_evictable(struct replacer *replacer, frame_id frame, bool evictable)
{
    if (replacer->status[frame] != (evictable ? REPLACER_HELD : REPLACER_EVICTABLE)) {
        return;
    }
    replacer->status[frame] = evictable ? REPLACER_EVICTABLE : REPLACER_HELD;
    replacer->evictable_count += evictable ? 1 : UINT32_MAX;
    replacer->policy->set_evictable(replacer, frame, evictable);
}

frame_id replacer_victim(struct replacer *replacer, page_id incoming)
{
    return replacer_size(replacer) > 0 ? replacer->policy->victim(replacer, incoming)
                                       : INVALID_FRAME;
}

void replacer_evict(struct replacer *replacer, frame_id frame, page_id page)
{
    if (replacer->status[frame] != REPLACER_UNTRACKED) {
        replacer_set_evictable(replacer, frame, false);
        replacer->policy->forget(replacer, frame, page);
        replacer->status[frame] = REPLACER_UNTRACKED;
    }
}

void replacer_remove(struct replacer *replacer, frame_id frame)
{
    replacer_evict(replacer, frame, INVALID_PAGE);
}

uint32_t replacer_next_victims(struct replacer *replacer, frame_id *victims, uint32_t limit)
{
    return replacer->policy->next_victims(replacer, victims, limit);
}

uint32_t replacer_drain(struct replacer *replacer, struct ranked *ranks)
{
    const struct policy *const policy = replacer->policy;
    uint32_t count = 0;

    for (frame_id frame = 0; frame < replacer->frames; frame++) {
        replacer_set_evictable(replacer, frame, true);
    }
    /* A policy that knows only recency is taken to believe in the more recent half. */
    const uint32_t half = replacer_size(replacer) / 2;
    for (frame_id frame; (frame = replacer_victim(replacer, INVALID_PAGE)) != INVALID_FRAME;) {
        const bool proven =
            policy->is_proven != NULL ? policy->is_proven(replacer, frame) : count >= half;

        ranks[count++] = (struct ranked){frame, proven};
        replacer_remove(replacer, frame);
    }
    return count;
}
