/* Finds sequential streams among interleaved requests, and plans their read-ahead. Thread-safe. */
#ifndef VOLUME_STREAM_H
#define VOLUME_STREAM_H

#include <pthread.h>

#include "policy/replacer.h"

#define STREAM_SLOTS 32

struct stream {
    uint64_t last_use; /* on the table's clock; 0 for an empty slot */
    uint32_t requests; /* how many have followed each other, up to a cap */
    uint32_t window;   /* pages; 0 until read-ahead has started */
    page_id ahead;     /* read-ahead has been asked for up to here */
};

struct stream_table {
    page_id page_count;

    pthread_mutex_t lock; /* guards the rest */
    uint32_t max_window;  /* pages, for one stream; 0 turns read-ahead off */
    uint32_t budget;      /* pages, for all streams together */
    uint64_t clock;
    uint64_t expected[STREAM_SLOTS]; /* the offset at which each stream would go on */
    struct stream streams[STREAM_SLOTS];
};

/* What a request is, and what to read ahead once it has been served. */
struct stream_advice {
    enum access_kind first_kind; /* of the request's first page */
    enum access_kind kind;
    uint32_t slot;
    page_id first;
    uint32_t count;
};

void stream_table_init(struct stream_table *table, uint32_t max_window, uint32_t budget,
                       page_id page_count);
void stream_table_destroy(struct stream_table *table);
void stream_table_set_limits(struct stream_table *table, uint32_t max_window, uint32_t budget);

struct stream_advice stream_observe(struct stream_table *table, uint64_t offset, uint32_t length);

/* Says that only this many of the advised pages were read ahead, so that the rest come up again. */
void stream_fall_short(struct stream_table *table, const struct stream_advice *advice,
                       uint32_t done);

#endif
