/* Collecting witnesses, and reading them back before a new connection is trusted. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "image/nbd/internal.h"

_Static_assert(WITNESSES <= BUFFER_UNITS, "each witness is read into a unit of its own");

void verify_learn(struct nbd_image *image, const struct image_task *task, int result)
{
    const bool reads = task->kind == IO_READ;
    const page_id first = task->offset / PAGE_BYTES;
    const page_id end = (task->offset + task->length) / PAGE_BYTES; /* whole pages only */

    image->change_failed |= result != 0 && task_is_change(task);
    /* What a read finds in the server's volatile cache may be gone after a restart. */
    if (result != 0 || task_is_seek(task) ||
        (reads && (image->change_failed || !image->base.needs_no_sync))) {
        return;
    }
    /* One page speaks for a zeroing, which may be very long. */
    for (page_id page = task_is_zeroing(task) ? max_u64(first + 1, end) - 1 : first; page < end;
         page++) {
        if (suspects_cover(&image->suspects, page) || kept_has(&image->kept, page)) {
            continue;
        }
        witnesses_sample(&image->witnesses, page, task_page(task, page));
        if (!reads && (page == first || page == end - 1)) {
            witnesses_add_recent(&image->witnesses, page, task_page(task, page));
        }
    }
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's type */
static int on_answer(void *context, int *error)
{
    struct probe *const probe = context;

    probe->in_flight--;
    probe->error = *error != 0 ? -*error : probe->error;
    return 1; /* libnbd may forget the command */
}

static uint8_t *buffer_of(const struct nbd_image *image, size_t index)
{
    return image->buffers + index * BUFFER_UNIT_BYTES;
}

/* A page or a block, whichever is larger. */
static uint64_t probe_bytes(const struct nbd_image *image)
{
    return max_u64(image->connection.offer.block, PAGE_BYTES);
}

static void send_probe(struct nbd_image *image, size_t index)
{
    struct connection *const connection = &image->connection;
    struct probe *const probe = &connection->probes[index];
    const struct witness *const witness = &image->witnesses.all[index];
    const nbd_completion_callback done = {.callback = on_answer, .user_data = probe};
    const uint64_t bytes = probe_bytes(image);
    const uint64_t offset = witness->page * PAGE_BYTES / bytes * bytes;

    /* A strict server refuses a last block that is not whole. */
    *probe = (struct probe){.sent = witness->known && offset + bytes <= connection->offer.bytes};
    for (uint64_t at = 0; probe->sent && probe->error == 0 && at < bytes;
         at += connection->offer.most) {
        probe->in_flight++;
        if (nbd_aio_pread(connection->handle, buffer_of(image, index) + at,
                          (size_t)min_u64(connection->offer.most, bytes - at), offset + at, done,
                          0) < 0) {
            probe->in_flight = 0;
            probe->error = -ESHUTDOWN;
        }
    }
}

/* A page that cannot be read proves nothing either way, and must not keep the image away. */
static int judge(const struct nbd_image *image, char reason[REASON_BYTES])
{
    bool confirmed = false;
    int error = 0;

    for (size_t i = 0; i < WITNESSES; i++) {
        const struct probe *const probe = &image->connection.probes[i];
        const struct witness *const witness = &image->witnesses.all[i];
        const uint64_t offset = witness->page * PAGE_BYTES;

        if (!probe->sent) {
            continue;
        }
        if (probe->error != 0) {
            error = error != -ESHUTDOWN ? probe->error : error;
        } else if (witness_matches(witness, buffer_of(image, i) + offset % probe_bytes(image))) {
            confirmed = true;
        } else {
            snprintf(reason, REASON_BYTES,
                     "the export's contents have changed, at offset %" PRIu64
                     " for one, so it is refused",
                     offset);
            return -EINVAL;
        }
    }
    if (error == 0 || (confirmed && error != -ESHUTDOWN)) {
        return 1;
    }
    snprintf(reason, REASON_BYTES, "cannot read the export to check its contents: %s",
             strerror(-error));
    return -EIO;
}

int verify_check(struct nbd_image *image, char reason[REASON_BYTES])
{
    struct connection *const connection = &image->connection;
    uint32_t in_flight = 0;

    for (size_t i = 0; i < connection->probed; i++) {
        in_flight += connection->probes[i].in_flight;
    }
    while (connection->probed < WITNESSES && in_flight < image->spare.count) {
        send_probe(image, connection->probed);
        in_flight += connection->probes[connection->probed++].in_flight;
    }
    if (connection_is_broken(connection)) {
        handshake_explain(image, reason);
        return -EIO;
    }
    if (in_flight == 0) {
        return judge(image, reason);
    }
    if (monotonic_now() < connection_silence_limit(image)) {
        return 0;
    }
    connection->fruitless++;
    snprintf(reason, REASON_BYTES, "the server does not answer reads");
    return -ETIMEDOUT;
}
