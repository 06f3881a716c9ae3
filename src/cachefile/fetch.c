#include "config.h"

#include "cachefile/fetch.h"

#include <errno.h>

struct fetch_group {
    pthread_mutex_t lock; /* guards pending, and the results */
    pthread_cond_t ended;
    uint32_t pending;
};

static void reads_done(struct list *requests, int result)
{
    struct fetch_group *const group =
        CONTAINER_OF(requests->first, struct fetch, request.link)->group;

    pthread_mutex_lock(&group->lock);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        CONTAINER_OF(link, struct fetch, request.link)->result = result;
    }
    group->pending -= requests->count;
    if (group->pending == 0) {
        pthread_cond_signal(&group->ended);
    }
    pthread_mutex_unlock(&group->lock);
}

void fetch_from_log(struct cachefile *file, struct fetch *fetches, uint32_t count)
{
    const struct ring *const ring = &file->ring;
    struct fetch_group group = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, count};
    struct list requests = {0};

    for (struct fetch *fetch = fetches; fetch < fetches + count; fetch++) {
        fetch->group = &group;
        fetch->request = (struct io_request){
            .kind = IO_READ,
            .background = true,
            .page = layout_block(&ring->layout, fetch->position),
            .data = fetch->data,
            .done = reads_done,
        };
        list_append(&requests, &fetch->request.link);
    }
    state_forward(file, file->device_store, &requests);
    pthread_mutex_lock(&group.lock);
    while (group.pending > 0) {
        wait_for(&group.ended, &group.lock);
    }
    pthread_mutex_unlock(&group.lock);
    pthread_cond_destroy(&group.ended);
    pthread_mutex_destroy(&group.lock);

    for (struct fetch *fetch = fetches; fetch < fetches + count; fetch++) {
        if (fetch->result == 0 &&
            !page_is_sound(&ring->layout, *ring_entry(ring, fetch->position), fetch->data)) {
            fetch->result = -EBADMSG;
        }
        fetch->group = NULL;
        file->device.errors += fetch->result != 0;
    }
}
