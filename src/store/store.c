#include "config.h"

#include "store/store.h"

#include "base/wait.h"

/* Calls an operation of the topmost store that has it. */
#define FORWARD(store, operation, ...)                                                             \
    while ((store)->ops->operation == NULL) {                                                      \
        (store) = (store)->lower;                                                                  \
    }                                                                                              \
    return (store)->ops->operation(store, ##__VA_ARGS__)

void io_request_end(struct io_request *request, int result)
{
    struct list one = {0};

    list_append(&one, &request->link);
    request->done(&one, result);
}

void store_init(struct store *store, const struct store_ops *ops, struct store *lower)
{
    *store = (struct store){
        .ops = ops,
        .lower = lower,
        .timeout = lower->timeout,
        .read_only = lower->read_only,
        .changes_are_stable = lower->changes_are_stable,
    };
}

void store_announce_status(const struct store *store)
{
    struct store_client *const client = store->client;

    if (client != NULL) {
        client->status_changed(client);
    }
}

void store_attach(struct store *store, struct store_client *client)
{
    for (; store != NULL && store->client == NULL; store = store->lower) {
        store->client = client;
    }
}

void store_destroy(struct store *store)
{
    if (store != NULL) {
        store->ops->destroy(store);
    }
}

void store_submit(struct store *store, struct list *requests)
{
    FORWARD(store, submit, requests);
}

struct store_status store_status(struct store *store, enum io_kind kind, page_id page)
{
    FORWARD(store, status, kind, page);
}

struct store_link store_link(struct store *store, enum io_kind kind)
{
    FORWARD(store, link, kind);
}

void store_hasten(struct store *store, page_id page)
{
    FORWARD(store, hasten, page);
}

uint64_t store_bytes(struct store *store)
{
    FORWARD(store, bytes);
}

void store_read_counts(struct store *store, struct store_counts *counts)
{
    FORWARD(store, read_counts, counts);
}

int store_allocate_page(struct store *store, page_id *page)
{
    FORWARD(store, allocate_page, page);
}

int store_free_page(struct store *store, page_id page)
{
    FORWARD(store, free_page, page);
}

bool store_page_is_free(struct store *store, page_id page)
{
    FORWARD(store, page_is_free, page);
}

int store_prepare_growth(struct store *store, uint64_t least, uint64_t *bytes,
                         struct failure *failure)
{
    FORWARD(store, prepare_growth, least, bytes, failure);
}

int store_grow(struct store *store, uint64_t bytes, struct failure *failure)
{
    FORWARD(store, grow, bytes, failure);
}

static void fulfil(struct list *requests, int result)
{
    for (const struct link *link; (link = list_pop(requests)) != NULL;) {
        struct io_future *const future = CONTAINER_OF(link, struct io_future, request.link);

        future->result = result;
        sem_post(&future->ready);
    }
}

void store_start(struct store *store, struct io_future *future)
{
    struct list one = {0};

    sem_init(&future->ready, 0, 0);
    future->request.done = fulfil;
    list_append(&one, &future->request.link);
    store_submit(store, &one);
}

int io_future_wait(struct io_future *future)
{
    wait_announce();
    while (sem_wait(&future->ready) != 0) {
        /* A signal handler of the user's ran. */
    }
    sem_destroy(&future->ready);
    return future->result;
}
