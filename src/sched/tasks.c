/* The engine for an image that works on many tasks at once by itself. The worker drives it. */
#include "config.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "sched/engine.h"

static struct operation *operation_of(struct image_task *task)
{
    return CONTAINER_OF(task, struct operation, task);
}

static int create(struct engine_host *host, struct engine **engine)
{
    if ((*engine = malloc(sizeof **engine)) == NULL) {
        return -ENOMEM;
    }
    **engine = (struct engine){&engine_tasks, host};
    return 0;
}

static void destroy(struct engine *engine)
{
    free(engine);
}

static void resting(struct image_task *task)
{
    struct operation *const operation = operation_of(task);

    operation->host->set_aside(operation->host, operation);
}

static void done(struct image_task *task, int result)
{
    struct operation *const operation = operation_of(task);
    struct engine_host *const host = operation->host;

    if (task->kind == IO_SEEK_DATA || task->kind == IO_SEEK_HOLE) {
        result = image_end_seek(host->image, task->kind, result, task->offset,
                                &operation_first(operation)->offset);
    } else if (task->kind != IO_SYNC) {
        image_count(host->image, task->kind, pages_covering(task->length), result);
    }
    host->finish(host, operation, result);
}

static void start(struct engine *engine, struct operation *operation)
{
    struct image *const image = engine->host->image;
    const struct io_request *const first = operation_first(operation);
    struct image_task *const task = &operation->task;

    operation->host = engine->host;
    *task = (struct image_task){
        .kind = first->kind,
        .background = operation->lane == LANE_BACKGROUND,
        .vector = operation->vector,
        .resting = resting,
        .done = done,
    };
    if (task->kind == IO_SEEK_DATA || task->kind == IO_SEEK_HOLE) {
        task->offset = first->offset;
        task->length = image->bytes - task->offset;
    } else if (task->kind != IO_SYNC) {
        const uint64_t pages =
            operation->vector_count > 0 ? operation->requests.count : first->pages;

        task->offset = first->page * PAGE_BYTES;
        task->length = min_u64(pages * PAGE_BYTES, image->bytes - task->offset);
    }
    if (task->kind == IO_READ && task->length % PAGE_BYTES != 0) {
        memset(io_request_of(operation->requests.last)->data, 0, PAGE_BYTES);
    }
    image->ops->start(image, task);
}

static void advance(struct engine *engine)
{
    engine->host->image->ops->advance(engine->host->image, engine->host->doorbell);
}

static void stop(struct engine *engine)
{
    engine->host->image->ops->cancel(engine->host->image);
}

const struct engine_ops engine_tasks = {
    .create = create,
    .destroy = destroy,
    .start = start,
    .wait = advance,
    .stop = stop,
};
