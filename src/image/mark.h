/*
 * The mark: what is kept with an image about its cache file, so that nobody uses the image while it
 * lacks changes, or believes a cache file that the image has left behind. blkcache-cache-file(5)
 * has the format. The caller holds the image's lock.
 */
#ifndef IMAGE_MARK_H
#define IMAGE_MARK_H

#include <stdbool.h>
#include <stdint.h>

#include "base/log.h"
#include "image/image.h"

#define MARK_MAX_FORGOTTEN 8
#define MARK_PATH_BYTES 1024

struct mark_id {
    uint8_t bytes[16];
};

struct mark {
    bool changes; /* the cache file may hold some that the image lacks */
    struct mark_id id;
    uint64_t generation; /* another one after each writable mount; never 0 */
    uint64_t drained;    /* positions in the cache file's log that it is known to have reached */
    uint64_t head;
    uint32_t forgotten_count;
    struct mark_id forgotten[MARK_MAX_FORGOTTEN]; /* whose changes were given up, newest first */
    char path[MARK_PATH_BYTES];                   /* of the cache file, for messages */
};

/* Where an image's mark is, or will be. */
struct mark_place {
    const struct image *image;
    const char *name;
    struct identity identity;
    enum {
        MARK_NOWHERE,
        MARK_IN_ATTRIBUTE,
        MARK_IN_STATE_FILE
    } home;
    int descriptor;            /* of the image, from the first write of an attribute on; or -1 */
    char state_file[PATH_MAX]; /* empty if the user has no folder for it */
};

/*
 * The image and its name must outlive the place. mark_close must
 * follow, whatever the result. After an error the mark is all zeros.
 *
 * -ENODATA          it has no mark
 * -EBADMSG          the mark is damaged
 * -EPROTONOSUPPORT  a later release wrote it
 */
int mark_open(struct mark_place *place, struct image *image, const char *name, struct mark *mark,
              struct failure *failure);
void mark_close(struct mark_place *place);

/* Replaces the mark in one step, and returns once it is stable. */
int mark_write(struct mark_place *place, const struct mark *mark, struct failure *failure);

/* Takes back a mark that a failed mount has created. */
void mark_remove(struct mark_place *place);

/* One that no cache file has. */
uint64_t mark_new_generation(void);

bool mark_id_equals(const struct mark_id *a, const struct mark_id *b);
bool mark_has_forgotten(const struct mark *mark, const struct mark_id *id);

/* Gives up the changes in the marked cache file, for good. */
void mark_forget(struct mark *mark);

#endif
