/* One page's read or write. Transfers are collected in a batch under the lock, and then issued. */
#ifndef POOL_TRANSFER_H
#define POOL_TRANSFER_H

#include "pool/internal.h"

struct transfer {
    struct io_request request;
    struct bc_pool *pool;
    struct frame *frame;
    struct frame *stage; /* writes: the borrowed frame that has the copy, or NULL */
    uint64_t begun;      /* writes: the stamp of the claim */
    bool latched;        /* writes: holds the frame's shared latch until the page has been copied */
};

static inline struct transfer *transfer_of(const struct link *link)
{
    return CONTAINER_OF(link, struct transfer, request.link);
}

/* A fixed supply of transfers. */
struct transfer_slab {
    struct transfer *transfers;
    struct list spare;
    uint32_t size;
    uint32_t in_use;
};

int transfer_slab_init(struct transfer_slab *slab, uint32_t size);
void transfer_slab_destroy(struct transfer_slab *slab);

/* Adds one to the batch, with a copy of request for the frame's page. One must be spare. */
struct transfer *transfer_take(struct bc_pool *pool, struct transfer_slab *slab,
                               struct frame *frame, struct io_request request, struct list *batch);
void transfer_give_back(struct transfer_slab *slab, struct list *requests);

/* Starts the batch and empties it. The lock is not held. */
void transfer_submit(struct bc_pool *pool, struct list *batch);
/* The same with the lock. False if it was empty; otherwise it has given up the lock. */
bool transfer_issue(struct bc_pool *pool, struct list *batch);
/* The same for a caller whose next step is to wait for the batch, which the store may do here. */
bool transfer_perform(struct bc_pool *pool, struct list *batch);
/* Issues the batch, or if there is none, does what timeout_await does. */
__attribute__((warn_unused_result)) int transfer_issue_or_wait(struct bc_pool *pool,
                                                               struct list *batch,
                                                               enum io_kind kind,
                                                               struct deadline *deadline);

#endif
