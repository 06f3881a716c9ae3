/* Clean pages on their way into the log. file->lock guards all of it. */
#ifndef CACHEFILE_FILLS_H
#define CACHEFILE_FILLS_H

#include "cachefile/state.h"

#define FILL_BUFFERS 6144
#define SCAN_SLOTS 64

enum fill_kind {
    FILL_MISS, /* the client read it from the image */
    FILL_WARM,
    FILL_MOVE /* a hot page from the tail; its owner is the reclaimer */
};

struct fill {
    struct io_request request; /* its page, data and link; and FILL_WARM's read */
    struct cachefile *file;
    enum fill_kind kind;
    uint32_t partial;
    uint64_t position; /* the head before the image was read; for a move, where the page is */
};

static inline struct fill *fill_of(const struct link *link)
{
    return CONTAINER_OF(link, struct fill, request.link);
}

/* Recent misses in one stretch of the image. */
struct scan_slot {
    uint64_t stretch;
    uint32_t misses;
    uint64_t run; /* pages missed in the stretches that lead up to it */
};

struct fills {
    struct list queue;
    struct list moves;
    uint64_t due;     /* when the queue is to be written, however short */
    uint32_t warming; /* fills of that kind that have not been released */
    uint32_t moving;  /* likewise */
    int warm_error;   /* the last one that such a fill met */
    struct list spare;
    uint32_t in_use;
    uint8_t *buffers;
    struct scan_slot scans[SCAN_SLOTS];
    struct fill all[FILL_BUFFERS];
};

/* These two need no lock. The second also undoes a first that failed. */
int fills_create(struct cachefile *file);
void fills_destroy(struct cachefile *file);

/* False while changes need the room. */
bool fills_are_welcome(const struct cachefile *file);

/* Notes a miss, and says whether its page should be kept. */
bool fills_admit(struct cachefile *file, page_id page);

/* A fill with a buffer, for a page that is not in the log now; or NULL. */
struct fill *fills_take(struct cachefile *file, enum fill_kind kind, page_id page);

/* The fill has its data. */
void fills_enqueue(struct cachefile *file, struct fill *fill);

/* When a commit should start for their sake alone. NEVER if there are none. */
uint64_t fills_due(const struct cachefile *file, bool only_moves);

/* Takes the next one that nothing has superseded off its queue, or returns NULL. */
struct fill *fills_next(struct cachefile *file, bool only_moves);

/* For a fill on no list, written or not. */
void fills_release(struct cachefile *file, struct fill *fill, int error);

/* Releases all of a list. */
void fills_release_all(struct cachefile *file, struct list *list, int error);

#endif
