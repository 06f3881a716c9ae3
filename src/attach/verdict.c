#include "config.h"

#include "attach/verdict.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/text.h"

#define TOKEN_DIGITS 8

static const char *const recovery_names[RECOVERIES] = {"forget", "rebind", "salvage"};

int recovery_parse(const char *text, enum recovery *action, uint32_t *token)
{
    const size_t length = strcspn(text, ":");
    const char *const digits = text + length + (text[length] == ':');

    for (enum recovery i = 0; i < RECOVERIES; i++) {
        if (strlen(recovery_names[i]) == length && strncmp(text, recovery_names[i], length) == 0 &&
            *digits != '\0') {
            const bool sound =
                strspn(digits, "0123456789abcdef") == TOKEN_DIGITS && digits[TOKEN_DIGITS] == '\0';

            *action = i;
            *token = sound ? (uint32_t)strtoul(digits, NULL, 16) : 0; /* which fits no occasion */
            return 0;
        }
    }
    return -EINVAL;
}

struct mark_id verdict_id_of(const struct cachefile_info *info)
{
    struct mark_id id;

    _Static_assert(sizeof id.bytes == sizeof info->id, "a mark holds a cache file's id");
    memcpy(id.bytes, info->id, sizeof id.bytes);
    return id;
}

static uint64_t hash_identity(const struct identity *identity, uint64_t seed)
{
    return XXH3_64bits_withSeed(identity->text, strlen(identity->text), seed);
}

uint64_t verdict_next_generation(const struct mark *mark, const struct cachefile_info *info,
                                 const struct identity *identity)
{
    return hash_identity(identity,
                         XXH3_64bits_withSeed(info->id, sizeof info->id, mark->generation)) |
           1;
}

static bool is_marked_file(const struct findings *findings)
{
    const struct mark_id id = verdict_id_of(&findings->info);

    return findings->mark_error == 0 && mark_id_equals(&id, &findings->mark.id);
}

static bool is_bound_here(const struct findings *findings)
{
    return strcmp(findings->info.binding.identity, findings->identity.text) == 0;
}

/* True if no writable mount has had the image since this very file had it. */
static bool has_generation(const struct findings *findings)
{
    const uint64_t generation = findings->info.binding.generation;

    return generation == findings->mark.generation ||
           (findings->mark_error == 0 &&
            generation ==
                verdict_next_generation(&findings->mark, &findings->info, &findings->identity));
}

/* True if the log ends before a place that the mark has seen it reach. */
static bool ends_early(const struct findings *findings)
{
    return is_marked_file(findings) && findings->info.head < findings->mark.head;
}

/* Damage to the last record looks like an unfinished one, unless the mark knows better. */
static bool is_damaged(const struct findings *findings)
{
    const struct cachefile_info *const info = &findings->info;

    return info->damaged || (info->torn && findings->mark.changes && ends_early(findings) &&
                             info->drained >= findings->mark.drained);
}

/* A log that reaches far enough has every change, and draining some of them again does no harm. */
static bool is_behind(const struct findings *findings)
{
    const bool drained_less =
        is_marked_file(findings) && findings->info.drained < findings->mark.drained;

    return findings->mark.changes && !is_damaged(findings) ? ends_early(findings) : drained_less;
}

/* Why the cache file is not the one that holds the mark's changes, or NULL. */
static const char *why_not_marked(const struct findings *findings)
{
    switch (findings->found) {
    case FOUND_NOT_GIVEN:
    case FOUND_MISSING:
        return "is missing";
    case FOUND_BLANK:
    case FOUND_UNUSABLE:
        return "is blank";
    default:
        break;
    }
    if (!is_marked_file(findings)) {
        return "is another one";
    }
    if (has_generation(findings) && !is_behind(findings)) {
        return NULL;
    }
    return is_bound_here(findings) ? "is an older copy of it"
                                   : "has been used for another image since";
}

/* Why what the cache file holds may not be the image's, or NULL. */
static const char *why_not_current(const struct findings *findings, bool has_changes)
{
    if (!is_bound_here(findings)) {
        return "the image is another one";
    }
    /* Without a mark nothing speaks against the changes, and nothing else has them. */
    if (!has_generation(findings) && (findings->mark_error == 0 || !has_changes)) {
        return findings->mark_error == 0 ? "the image has been mounted without it since"
                                         : "the image's mark is gone";
    }
    if (is_behind(findings)) {
        return "the image has been drained further than this copy knows";
    }
    /* A drain that was cut off moves the stamp too, so it cannot count against changes. */
    if (!findings->witnesses_agree ||
        (!has_changes && strcmp(findings->info.binding.stamp, findings->stamp.text) != 0)) {
        return "the image has changed";
    }
    return NULL;
}

/*
 * It stands for all that the refusal rests on, and a mount that takes the way out changes some of
 * that. A later refusal is printed only once those before it are overcome, so its token covers
 * them.
 */
static uint32_t token_for(const struct findings *findings, const struct verdict *needs,
                          enum recovery action)
{
    const struct cachefile_info *const info = &findings->info;
    uint64_t hash = hash_identity(&findings->identity, findings->mark.generation + action);

    if (findings->mark_error != 0 && findings->mark_error != -ENODATA) {
        hash = XXH3_64bits_withSeed(findings->stamp.text, strlen(findings->stamp.text), hash);
    }
    if (action != RECOVER_FORGET) {
        const uint64_t state[] = {info->binding.generation, info->drained, info->head,
                                  needs->recoveries[RECOVER_FORGET],
                                  needs->recoveries[RECOVER_REBIND]};

        hash = XXH3_64bits_withSeed(info->id, sizeof info->id, hash);
        hash = XXH3_64bits_withSeed(state, sizeof state, hash);
    }
    return (uint32_t)hash | 1;
}

static bool is_allowed(const struct findings *findings, const struct verdict *needs,
                       enum recovery needed)
{
    enum recovery action = RECOVER_FORGET;
    uint32_t token = 0;

    return !needs->recoveries[needed] ||
           (findings->recover != NULL && recovery_parse(findings->recover, &action, &token) == 0 &&
            action >= needed && needs->recoveries[action] &&
            token == token_for(findings, needs, action));
}

/* Ends the reason that failure has with the option that overcomes it. */
static int offer(const struct findings *findings, const struct verdict *needs, enum recovery action,
                 const char *effect, struct failure *failure)
{
    const struct failure reason = *failure;

    /* Long names are cut, so that the token is not. */
    return FAIL(failure, -EBUSY, "%.*s; recover=%s:%0*" PRIx32 " %s", PATH_MAX, reason.text,
                recovery_names[action], TOKEN_DIGITS, token_for(findings, needs, action), effect);
}

static int refuse_unmarked(const struct findings *findings, const struct verdict *needs,
                           struct failure *failure)
{
    const char *const image = findings->image;
    const char *const marked = findings->mark.path;

    if (findings->mark_error != 0) {
        *failure = findings->mark_failure;
        return offer(findings, needs, RECOVER_FORGET, "replaces the mark", failure);
    }
    if (findings->found == FOUND_NOT_GIVEN) {
        failure_set(failure,
                    "%s: may lack changes that are in the cache file %s; give that as cache_file",
                    image, marked);
    } else if (findings->found == FOUND_UNUSABLE) {
        failure_set(failure, "%s: may lack changes that are in the cache file %s, and %s", image,
                    marked, findings->unusable.text);
    } else {
        failure_set(failure, "%s: may lack changes that are in the cache file %s, and %s %s", image,
                    marked, findings->path, why_not_marked(findings));
    }
    return offer(findings, needs, RECOVER_FORGET, "gives the changes up for good", failure);
}

/* Returns what stands against the changes in the file, or NULL. */
static const char *judge_contents(const struct findings *findings, struct verdict *verdict)
{
    const struct cachefile_info *const info = &findings->info;
    const struct mark_id id = verdict_id_of(info);
    const bool has_changes =
        (info->has_changes && !info->changes_unacknowledged) || is_damaged(findings);
    const char *const objection = why_not_current(findings, has_changes);

    verdict->forgotten = mark_has_forgotten(&findings->mark, &id) ||
                         (verdict->recoveries[RECOVER_FORGET] && is_marked_file(findings));
    if (verdict->forgotten && (is_bound_here(findings) || !has_changes)) {
        verdict->stale = "its changes were given up";
    } else if (!has_changes) {
        verdict->stale = objection;
    } else {
        verdict->recoveries[RECOVER_REBIND] = objection != NULL;
        verdict->recoveries[RECOVER_SALVAGE] = is_damaged(findings);
        return objection;
    }
    return NULL;
}

/* The identity of a disk inside a file is its format, "@", and the file's. */
static const char *holder_of(const char *identity)
{
    const size_t length = strcspn(identity, "@:");

    return identity[length] == '@' ? identity + length + 1 : identity;
}

static bool is_in_another_format(const struct findings *findings)
{
    return !is_bound_here(findings) && strcmp(holder_of(findings->info.binding.identity),
                                              holder_of(findings->identity.text)) == 0;
}

/* No recovery is offered: laying a disk's changes over its container, or the reverse, ruins it. */
static int refuse_format(const struct findings *findings, struct failure *failure)
{
    const struct cachefile_binding *const binding = &findings->info.binding;
    const int length = (int)(holder_of(binding->identity) - binding->identity) - 1;

    if (strncmp(binding->identity, IDENTITY_COMMAND, strlen(IDENTITY_COMMAND)) == 0) {
        return FAIL(failure, -EBUSY, "%s: holds changes for %s; mount it with that very command",
                    findings->path, binding->name);
    }
    return length < 0
               ? FAIL(failure, -EBUSY,
                      "%s: holds changes for %s as a raw image; mount it by its path, without "
                      "format=",
                      findings->path, binding->name)
               : FAIL(failure, -EBUSY,
                      "%s: holds changes for %s as %.*s; mount it with format=%.*s", findings->path,
                      binding->name, length, binding->identity, length, binding->identity);
}

int verdict_reach(const struct findings *findings, struct verdict *verdict, struct failure *failure)
{
    const struct cachefile_info *const info = &findings->info;

    *verdict = (struct verdict){0};
    verdict->recoveries[RECOVER_FORGET] =
        findings->mark_error == 0 ? findings->mark.changes && why_not_marked(findings) != NULL
                                  : findings->mark_error != -ENODATA;

    const char *const objection =
        findings->found == FOUND_CACHE_FILE ? judge_contents(findings, verdict) : NULL;

    if (objection != NULL && is_in_another_format(findings)) {
        return refuse_format(findings, failure);
    }
    if (!is_allowed(findings, verdict, RECOVER_FORGET)) {
        return refuse_unmarked(findings, verdict, failure);
    }
    if (findings->unsafe_in_memory) {
        return FAIL(failure, -EINVAL,
                    "%s: is on a filesystem in memory, where a reboot would lose synced changes; "
                    "put it on a disk, or use ro or write_mode=writethrough",
                    findings->path);
    }
    if (findings->found == FOUND_UNUSABLE) {
        *failure = findings->unusable;
        return -EINVAL;
    }
    if (verdict->forgotten && verdict->stale == NULL) {
        return FAIL(failure, -EBUSY,
                    "%s: holds changes for %s, and %s has given that file up; name another",
                    findings->path, info->binding.name, findings->image);
    }
    if (!is_allowed(findings, verdict, RECOVER_REBIND)) {
        failure_set(failure, "%s: holds %s of changes for %s, but %s", findings->path,
                    text_of_size(info->dirty_bytes).text, info->binding.name, objection);
        return offer(findings, verdict, RECOVER_REBIND,
                     "says that this is the same disk, and lays the changes over it", failure);
    }
    if (!is_allowed(findings, verdict, RECOVER_SALVAGE)) {
        failure_set(failure, "%s: its changes are damaged", findings->path);
        return offer(findings, verdict, RECOVER_SALVAGE,
                     "keeps those before the damage, and lists what is lost", failure);
    }
    return 0;
}
