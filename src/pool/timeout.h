/*
 * Waiting for a store whose server may have gone away. No request of the store fails for that, so
 * no dirty page counts as failed and nothing has to be submitted again. It is the waiter who gives
 * up, when the deadline of the user's request has passed. kind and page say what it waits for, as
 * for store_status.
 */
#ifndef POOL_TIMEOUT_H
#define POOL_TIMEOUT_H

#include "pool/internal.h"

/* Starts the request's clock, unless it is running. */
void timeout_start(const struct bc_pool *pool, struct deadline *deadline);

/* 0, with the time at which to ask again; or the error with which the request gives up. */
int timeout_check(struct bc_pool *pool, enum io_kind kind, page_id page,
                  const struct deadline *deadline, uint64_t *next);

/* Like wait_for, unless timeout_check gives an error. */
__attribute__((warn_unused_result)) int timeout_wait(struct bc_pool *pool, pthread_cond_t *event,
                                                     enum io_kind kind, page_id page,
                                                     struct deadline *deadline);

/* The same for pool->progressed, and any page. */
__attribute__((warn_unused_result)) int timeout_await(struct bc_pool *pool, enum io_kind kind,
                                                      struct deadline *deadline);

/* How the store would serve a request, from best to worst. */
enum availability {
    STORE_LOCAL,
    STORE_REMOTE,
    STORE_STALLED, /* not worth waiting for, where there is another way */
    STORE_ABSENT
};

enum availability timeout_availability(const struct bc_pool *pool, enum io_kind kind, page_id page);

#endif
