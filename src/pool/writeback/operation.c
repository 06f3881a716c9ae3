/* Image operations: the requests that are for no single page. */
#include "config.h"

#include "pool/timeout.h"
#include "pool/writeback/internal.h"

static int conclude_operation(struct image_operation *operation)
{
    const int result = operation->conclude(operation->pool, operation);

    operation->busy = false;
    pthread_cond_broadcast(&operation->pool->writeback->operation_ended);
    return result;
}

static void operation_done(struct list *requests, int result)
{
    struct image_operation *const operation =
        CONTAINER_OF(requests->first, struct image_operation, request.link);
    struct bc_pool *const pool = operation->pool;

    pthread_mutex_lock(&pool->lock);
    operation->result = result;
    operation->ended = true;
    if (operation->abandoned) {
        conclude_operation(operation);
    }
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_broadcast(&pool->writeback->operation_ended);
}

int operation_await(struct bc_pool *pool, enum io_kind kind, struct deadline *deadline)
{
    return timeout_wait(pool, &pool->writeback->operation_ended, kind, INVALID_PAGE, deadline);
}

int operation_run(struct bc_pool *pool, struct image_operation *operation,
                  struct io_request request,
                  int (*conclude)(struct bc_pool *pool, const struct image_operation *operation),
                  struct deadline *deadline)
{
    struct list one = {0};
    int error = 0;

    INVARIANT(!operation->busy);
    request.done = operation_done;
    request.may_block = true;
    *operation = (struct image_operation){request, pool, conclude, pool_stamp(pool), .busy = true};
    list_append(&one, &operation->request.link);
    pthread_mutex_unlock(&pool->lock);
    store_submit(pool->store, &one);
    pthread_mutex_lock(&pool->lock);
    while (!operation->ended && error == 0) {
        error = operation_await(pool, request.kind, deadline);
    }
    operation->abandoned = error != 0;
    return error != 0 ? error : conclude_operation(operation);
}
