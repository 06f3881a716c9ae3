#include "config.h"

#include "replay/counting_store.h"

#include <errno.h>

struct counting_store {
    struct store store;
    uint64_t bytes;
    _Atomic uint64_t requests[IO_KINDS]; /* each of one page */
};

static struct counting_store *counting_of(struct store *store)
{
    return CONTAINER_OF(store, struct counting_store, store);
}

static void submit(struct store *store, struct list *requests)
{
    for (const struct link *link; (link = list_pop(requests)) != NULL;) {
        counting_of(store)->requests[io_request_of(link)->kind]++;
        io_request_end(io_request_of(link), 0);
    }
}

static struct store_status status(struct store *store, enum io_kind kind, page_id page)
{
    (void)store;
    (void)kind;
    (void)page;
    return (struct store_status){0};
}

static struct store_link link_of(struct store *store, enum io_kind kind)
{
    (void)store;
    (void)kind;
    return (struct store_link){0};
}

static uint64_t size_of(struct store *store)
{
    return counting_of(store)->bytes;
}

static void read_counts(struct store *store, struct store_counts *counts)
{
    *counts = (struct store_counts){0};
    for (enum io_kind kind = 0; kind < IO_KINDS; kind++) {
        counts->requests[kind] = counts->pages[kind] = counting_of(store)->requests[kind];
    }
}

static bool page_is_free(struct store *store, page_id page)
{
    (void)store;
    (void)page;
    return false;
}

static void destroy(struct store *store)
{
    free(counting_of(store));
}

int counting_store_create(uint64_t bytes, struct store **created, struct failure *failure)
{
    static const struct store_ops ops = {
        .submit = submit,
        .status = status,
        .link = link_of,
        .bytes = size_of,
        .read_counts = read_counts,
        .page_is_free = page_is_free,
        .destroy = destroy,
    };
    struct counting_store *const counting = malloc(sizeof *counting);

    if (counting == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    *counting = (struct counting_store){.store = {.ops = &ops}, .bytes = bytes};
    *created = &counting->store;
    return 0;
}
