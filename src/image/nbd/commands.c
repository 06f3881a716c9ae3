/* Single commands: their alignment and size, their buffers, and libnbd's calls for them. */
#include "config.h"

#include <errno.h>
#include <string.h>

#include "image/nbd/internal.h"

/* Block status moves no data, so only the protocol's 32 bits limit it. */
#define MAX_MAP_BYTES (2048 * MIB)

/* Moves those of the job's bytes that lie in a range between its task and the command's buffer. */
static void exchange(const struct command *command, uint64_t first, uint64_t end)
{
    const struct image_task *const task = command->job->task;
    uint64_t start = task->offset;

    if (task->kind != IO_READ && task->kind != IO_WRITE) {
        memset(command->data + (command->from - command->offset), 0, command->to - command->from);
        return;
    }
    for (const struct iovec *piece = task->vector; start < min_u64(end, command->to);
         start += piece++->iov_len) {
        const uint64_t from = max_u64(start, max_u64(first, command->from));
        const uint64_t to = min_u64(start + piece->iov_len, min_u64(end, command->to));

        if (from < to) {
            uint8_t *const theirs = (uint8_t *)piece->iov_base + (from - start);
            uint8_t *const ours = command->data + (from - command->offset);

            memcpy(task->kind == IO_READ ? theirs : ours, task->kind == IO_READ ? ours : theirs,
                   to - from);
        }
    }
}

/* The type of the next command, and where it ends at the latest. */
static enum command_type choose(const struct offer *offer, const struct job *job, uint64_t start,
                                uint64_t *limit)
{
    const struct image_task *const task = job->task;
    const uint64_t end = task->offset + task->length;
    const uint64_t whole_end = end == offer->bytes ? end : end - end % offer->block;

    if (task_is_seek(task)) {
        *limit = start + MAX_MAP_BYTES;
        return COMMAND_MAP;
    }
    if (task->kind == IO_READ) {
        *limit = min_u64(start + offer->most, whole_end + (whole_end < end ? offer->block : 0));
        return COMMAND_READ;
    }
    if (start < job->cursor || whole_end <= start) {
        *limit = start + offer->block;
        return COMMAND_FILL;
    }
    const bool writes_zeros = task->kind != IO_WRITE && !offer->can_zero;
    *limit =
        min_u64(start + min_u64(offer->most, writes_zeros ? ZEROS_BYTES : UINT64_MAX), whole_end);
    return task->kind == IO_WRITE || writes_zeros ? COMMAND_WRITE : COMMAND_ZERO;
}

struct command command_plan(const struct nbd_image *image, struct job *job)
{
    const struct offer *const offer = &image->connection.offer;
    const struct image_task *const task = job->task;
    struct command plan = {
        .job = job,
        .offset = job->cursor - job->cursor % offer->block,
        .from = job->cursor,
    };
    uint64_t limit = 0;

    plan.type = choose(offer, job, plan.offset, &limit);
    plan.length = min_u64(limit, offer->bytes) - plan.offset;
    plan.to = min_u64(plan.offset + plan.length, task->offset + task->length);
    if (plan.type == COMMAND_WRITE && task->kind != IO_WRITE) {
        plan.data = image->zeros;
    } else if (plan.type != COMMAND_ZERO && plan.type != COMMAND_MAP) {
        plan.data = plan.to - plan.from == plan.length ? task_data(task, plan.from, plan.to) : NULL;
        plan.buffered = plan.data == NULL;
    }
    return plan;
}

/* Tasks in flight never share a page, so only two parts of one block can meet. */
bool command_collides(const struct nbd_image *image, const struct command *plan)
{
    const struct list *const lists[] = {&image->in_flight, &image->answered};

    for (size_t i = 0; i < LENGTH(lists) && plan->type == COMMAND_FILL; i++) {
        for (const struct link *link = lists[i]->first; link != NULL; link = link->next) {
            const struct command *const other = command_of(link);

            if ((other->type == COMMAND_FILL || other->type == COMMAND_WRITE) &&
                other->offset == plan->offset) {
                return true;
            }
        }
    }
    return false;
}

/* The first run of free units that holds so many bytes, as bits; or 0. */
static uint64_t find_units(const struct nbd_image *image, uint64_t length)
{
    const uint64_t count = (length + BUFFER_UNIT_BYTES - 1) / BUFFER_UNIT_BYTES;

    for (uint64_t first = 0; first + count <= BUFFER_UNITS; first++) {
        const uint64_t units = ((UINT64_C(1) << count) - 1) << first;

        if ((units & image->units_taken) == 0) {
            return units;
        }
    }
    return 0;
}

static bool needs_units(const struct command *command)
{
    return command->buffered && command->type != COMMAND_READ;
}

void commands_reuse_buffers(struct nbd_image *image)
{
    /* A handle that is ready has nothing left to send. */
    if (image->units_taken == 0 || nbd_aio_is_ready(image->connection.handle) <= 0) {
        return;
    }
    for (const struct link *link = image->in_flight.first; link != NULL; link = link->next) {
        struct command *const command = command_of(link);

        if (command->type == COMMAND_WRITE) {
            image->units_taken &= ~command->units;
            command->units = 0;
        }
    }
}

bool command_lacks_buffer(const struct nbd_image *image, const struct command *plan)
{
    return needs_units(plan) && find_units(image, plan->length) == 0;
}

static void set_answer(struct command *command, int error)
{
    list_remove(&command->image->in_flight, &command->link);
    list_append(&command->image->answered, &command->link);
    command->answered = true;
    command->error = -error;
}

/* These three run under the handle's lock. */

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's type */
static int on_answer(void *context, int *error)
{
    struct command *const command = context;
    const bool reads = command->type == COMMAND_READ || command->type == COMMAND_FILL;

    /* A server that leaves part of a read out must not show what the buffer held before. */
    set_answer(command,
               *error == 0 && reads && command->received != command->length ? EPROTO : *error);
    return 1; /* libnbd may forget the command */
}

/* NOLINTBEGIN(readability-non-const-parameter): libnbd's type */
static int on_chunk(void *context, const void *bytes, size_t count, uint64_t offset,
                    unsigned status, int *error)
{
    struct command *const command = context;

    (void)bytes;
    (void)error;
    if (status != LIBNBD_READ_ERROR) {
        command->received += count;
        if (command->type == COMMAND_READ && command->buffered) {
            exchange(command, offset, offset + count);
        }
    }
    return 0;
}

static int on_extents(void *context, const char *kind, uint64_t offset, uint32_t *entries,
                      size_t count, int *error)
{
    struct command *const command = context;

    (void)error;
    if (count >= 2 && strcmp(kind, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0) {
        command->extent_end = offset + entries[0];
        /* What is only unallocated may show a backing file's data. */
        command->extent_is_zero = (entries[1] & LIBNBD_STATE_ZERO) != 0;
    }
    return 0;
}
/* NOLINTEND(readability-non-const-parameter) */

static int64_t call_libnbd(struct nbd_handle *handle, struct command *command)
{
    const nbd_completion_callback done = {.callback = on_answer, .user_data = command};
    const nbd_extent_callback found = {.callback = on_extents, .user_data = command};
    const nbd_chunk_callback chunk = {.callback = on_chunk, .user_data = command};
    const uint32_t flags = command->fua ? LIBNBD_CMD_FLAG_FUA : 0;
    const size_t length = (size_t)command->length;

    switch (command->type) {
    case COMMAND_READ:
    case COMMAND_FILL:
        return nbd_aio_pread_structured(handle, command->data, length, command->offset, chunk, done,
                                        0);
    case COMMAND_WRITE:
        return nbd_aio_pwrite(handle, command->data, length, command->offset, done, flags);
    case COMMAND_ZERO:
        /* Never a trim, which does not promise zeros. The server is free to make a hole. */
        return nbd_aio_zero(handle, length, command->offset, done, flags);
    case COMMAND_MAP:
        return nbd_aio_block_status(handle, length, command->offset, found, done,
                                    LIBNBD_CMD_FLAG_REQ_ONE);
    default:
        return nbd_aio_flush(handle, done, 0);
    }
}

static void put_in_flight(struct command *command, struct list *from)
{
    struct nbd_image *const image = command->image;

    connection_expect_answer(image);
    command->answered = false;
    command->sent_at = monotonic_now();
    if (image->in_flight.count == 0) {
        image->connection.heard_at = command->sent_at;
    }
    list_remove(from, &command->link);
    list_append(&image->in_flight, &command->link);
}

static void transmit(struct command *command)
{
    if (command->type == COMMAND_WRITE && command->buffered) {
        exchange(command, 0, UINT64_MAX);
    }
    if (call_libnbd(command->image->connection.handle, command) < 0 && !command->answered) {
        set_answer(command, nbd_get_errno() != 0 ? nbd_get_errno() : EIO);
    }
}

void command_send(struct nbd_image *image, const struct command *plan)
{
    struct command *const command = command_of(image->spare.first);
    const struct link link = command->link;

    *command = *plan;
    command->link = link;
    command->image = image;
    put_in_flight(command, &image->spare);
    if (command->buffered && !needs_units(command)) {
        INVARIANT(command->length <= LANDING_BYTES);
        command->data = image->landing;
    } else if (command->buffered) {
        command->units = find_units(image, command->length);
        command->data =
            image->buffers + (size_t)__builtin_ctzll(command->units) * BUFFER_UNIT_BYTES;
        image->units_taken |= command->units;
    }
    transmit(command);
}

bool command_conclude(struct command *command)
{
    if (command->error != 0 || command->type != COMMAND_FILL) {
        return true;
    }
    command->type = COMMAND_WRITE;
    put_in_flight(command, &command->image->answered);
    transmit(command);
    return false;
}

void command_release(struct command *command)
{
    struct nbd_image *const image = command->image;

    image->units_taken &= ~command->units;
    list_remove(command->answered ? &image->answered : &image->in_flight, &command->link);
    list_prepend(&image->spare, &command->link);
}

bool commands_change_image(const struct nbd_image *image)
{
    for (const struct link *link = image->in_flight.first; link != NULL; link = link->next) {
        const enum command_type type = command_of(link)->type;

        if (type == COMMAND_WRITE || type == COMMAND_ZERO || type == COMMAND_FLUSH) {
            return true;
        }
    }
    return false;
}
