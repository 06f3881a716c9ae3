/* Whether an image may be mounted, and with which cache file: the table in blkcache(1). No I/O. */
#ifndef ATTACH_VERDICT_H
#define ATTACH_VERDICT_H

#include "cachefile/types.h"
#include "image/mark.h"

/* In the order of their refusals. */
enum recovery {
    RECOVER_FORGET,
    RECOVER_REBIND,
    RECOVER_SALVAGE,
    RECOVERIES
};

/* Reads the value of recover=. Returns 0 or -EINVAL. */
int recovery_parse(const char *text, enum recovery *action, uint32_t *token);

enum cache_found {
    FOUND_NOT_GIVEN,
    FOUND_MISSING,
    FOUND_BLANK,
    FOUND_UNUSABLE,
    FOUND_CACHE_FILE
};

/* All that is known at mount. */
struct findings {
    const char *image; /* its name */
    struct identity identity;
    struct stamp stamp;
    int mark_error; /* as mark_open gave it, with this reason */
    struct failure mark_failure;
    struct mark mark;

    const char *path; /* of the cache file, or NULL */
    enum cache_found found;
    struct failure unusable;
    bool unsafe_in_memory;      /* a reboot would lose changes that this mount acknowledges */
    struct cachefile_info info; /* these two for FOUND_CACHE_FILE */
    bool witnesses_agree;       /* and the image has not shrunk */

    const char *recover; /* the option's value, or NULL */
};

struct verdict {
    bool recoveries[RECOVERIES]; /* that are needed, and were asked for */
    const char *stale;           /* why the cache file is to be emptied, or NULL */
    bool forgotten;              /* its id is not to be used again */
};

/* Returns 0, or a refusal whose reason names the way out. */
int verdict_reach(const struct findings *findings, struct verdict *verdict,
                  struct failure *failure);

struct mark_id verdict_id_of(const struct cachefile_info *info);

/*
 * The generation that follows the mark's when this cache file is attached. The file gets it before
 * the mark does, so it is recognised whichever of the two writes a crash has cut off.
 */
uint64_t verdict_next_generation(const struct mark *mark, const struct cachefile_info *info,
                                 const struct identity *identity);

#endif
