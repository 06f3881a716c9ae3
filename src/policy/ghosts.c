#include "config.h"

#include "policy/ghosts.h"

#include <errno.h>

#include "base/region.h"
#include "base/util.h"

int ghosts_init(struct ghosts *ghosts, uint32_t capacity)
{
    *ghosts = (struct ghosts){.capacity = capacity};
    ghosts->all = region_create((uint64_t)capacity + 1, sizeof *ghosts->all);
    ghosts->by_hash = region_create(capacity, sizeof *ghosts->by_hash);
    return ghosts->all != NULL && ghosts->by_hash != NULL ? 0 : -ENOMEM;
}

void ghosts_destroy(struct ghosts *ghosts)
{
    region_destroy(ghosts->all, (uint64_t)ghosts->capacity + 1, sizeof *ghosts->all);
    region_destroy(ghosts->by_hash, ghosts->capacity, sizeof *ghosts->by_hash);
}

static uint32_t *chain_of(const struct ghosts *ghosts, page_id page)
{
    return &ghosts->by_hash[(mix_u64(page) >> 32) * ghosts->capacity >> 32];
}

/* Where the page's ghost is linked from, or the 0 that ends its chain. */
static uint32_t *link_to(const struct ghosts *ghosts, page_id page)
{
    uint32_t *link = chain_of(ghosts, page);

    while (*link != 0 && ghosts->all[*link].page != page) {
        link = &ghosts->all[*link].same_hash;
    }
    return link;
}

struct ghost *ghosts_find(const struct ghosts *ghosts, page_id page)
{
    const uint32_t index = ghosts->used > 0 ? *link_to(ghosts, page) : 0;

    return index != 0 ? &ghosts->all[index] : NULL;
}

void ghosts_remove(struct ghosts *ghosts, struct ghost *ghost)
{
    struct ghost_queue *const queue = &ghosts->queues[ghost->queue];

    *(ghost->older != 0 ? &ghosts->all[ghost->older].newer : &queue->oldest) = ghost->newer;
    *(ghost->newer != 0 ? &ghosts->all[ghost->newer].older : &queue->newest) = ghost->older;
    queue->count--;
    *link_to(ghosts, ghost->page) = ghost->same_hash;
    ghost->same_hash = ghosts->spare;
    ghosts->spare = (uint32_t)(ghost - ghosts->all);
}

void ghosts_remove_oldest(struct ghosts *ghosts, uint32_t queue)
{
    ghosts_remove(ghosts, &ghosts->all[ghosts->queues[queue].oldest]);

    /* For the next two calls. */
    const struct ghost *const next = &ghosts->all[ghosts->queues[queue].oldest];
    __builtin_prefetch(chain_of(ghosts, next->page), 1);
    __builtin_prefetch(&ghosts->all[next->newer], 1);
}

static uint32_t take_index(struct ghosts *ghosts)
{
    if (ghosts->spare == 0 && ghosts->used < ghosts->capacity) {
        return ++ghosts->used;
    }
    if (ghosts->spare == 0) {
        uint32_t longest = 0;

        for (uint32_t queue = 1; queue < GHOST_QUEUES; queue++) {
            longest = ghosts->queues[queue].count > ghosts->queues[longest].count ? queue : longest;
        }
        ghosts_remove_oldest(ghosts, longest);
    }
    const uint32_t index = ghosts->spare;
    ghosts->spare = ghosts->all[index].same_hash;
    return index;
}

void ghosts_add(struct ghosts *ghosts, uint32_t queue, page_id page, uint64_t note)
{
    struct ghost_queue *const own = &ghosts->queues[queue];
    const uint32_t index = take_index(ghosts);
    uint32_t *const link = link_to(ghosts, page);

    INVARIANT(*link == 0);
    ghosts->all[index] = (struct ghost){
        .page = page,
        .note = note & (UINT64_MAX >> 2),
        .queue = queue & 3,
        .serial = ++own->additions,
        .older = own->newest,
    };
    *link = index;
    *(own->newest != 0 ? &ghosts->all[own->newest].newer : &own->oldest) = index;
    own->newest = index;
    own->count++;
}
