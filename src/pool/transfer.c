#include "config.h"

#include "pool/transfer.h"

#include <errno.h>

#include "base/copy.h"
#include "base/region.h"
#include "pool/timeout.h"

int transfer_slab_init(struct transfer_slab *slab, uint32_t size)
{
    slab->size = size;
    return (slab->transfers = region_create(size, sizeof *slab->transfers)) != NULL ? 0 : -ENOMEM;
}

void transfer_slab_destroy(struct transfer_slab *slab)
{
    region_destroy(slab->transfers, slab->size, sizeof *slab->transfers);
}

struct transfer *transfer_take(struct bc_pool *pool, struct transfer_slab *slab,
                               struct frame *frame, struct io_request request, struct list *batch)
{
    const struct link *const spare = list_pop(&slab->spare);
    struct transfer *const transfer =
        spare != NULL ? transfer_of(spare) : &slab->transfers[slab->in_use];

    INVARIANT(slab->in_use < slab->size);
    slab->in_use++;
    request.page = frame->page;
    *transfer = (struct transfer){.request = request, .pool = pool, .frame = frame};
    list_append(batch, &transfer->request.link);
    return transfer;
}

/* From the last, so that the next batch gets neighbouring staging pages in the same order. */
void transfer_give_back(struct transfer_slab *slab, struct list *requests)
{
    while (requests->last != NULL) {
        struct link *const link = requests->last;

        list_remove(requests, link);
        list_prepend(&slab->spare, link);
        slab->in_use--;
    }
}

/* A write goes from a copy, so that the store sees stable bytes and yet no writer waits for it. */
void transfer_submit(struct bc_pool *pool, struct list *batch)
{
    for (const struct link *link = batch->first; link != NULL; link = link->next) {
        const struct transfer *const transfer = transfer_of(link);

        if (transfer->request.kind == IO_WRITE) {
            copy_to_page(transfer->request.data, pool_frame_data(pool, transfer->frame), PAGE_BYTES,
                         false);
        }
        if (transfer->latched) {
            latch_release_shared(&transfer->frame->latch);
        }
    }
    store_submit(pool->store, batch);
}

bool transfer_issue(struct bc_pool *pool, struct list *batch)
{
    if (batch->first == NULL) {
        return false;
    }
    pthread_mutex_unlock(&pool->lock);
    transfer_submit(pool, batch);
    pthread_mutex_lock(&pool->lock);
    return true;
}

bool transfer_perform(struct bc_pool *pool, struct list *batch)
{
    if (batch->first != NULL) {
        io_request_of(batch->first)->may_block = true;
    }
    return transfer_issue(pool, batch);
}

int transfer_issue_or_wait(struct bc_pool *pool, struct list *batch, enum io_kind kind,
                           struct deadline *deadline)
{
    return transfer_issue(pool, batch) ? 0 : timeout_await(pool, kind, deadline);
}
