/* From tasks to commands, and from answers to results. This is also where flushes are batched. */
#include "config.h"

#include <errno.h>

#include "image/nbd/internal.h"

/* While more writes keep coming, a flush waits for this many, this much, or this long. */
#define FLUSH_JOBS 128
#define FLUSH_BYTES (2 * MIB)
#define FLUSH_DELAY (50 * MILLISECOND)

/* An answer shows that the oldest command has its chance only if it was sent about as early. */
#define SAME_AGE SECOND
/* A job that has outlived this many connections may be what ends them, so nothing is progress. */
#define MAX_LOSSES 2

static struct job *job_of(const struct link *link)
{
    return CONTAINER_OF(link, struct job, link);
}

static void move(struct job *job, struct list *list)
{
    if (job->list != NULL) {
        list_remove(job->list, &job->link);
    }
    job->list = list;
    list_append(list, &job->link);
}

static void restart(struct nbd_image *image, struct job *job)
{
    job->cursor = job->task->offset;
    job->in_flight = 0;
    job->error = 0;
    job->admitted = job->needs_flush = job->interrupted = false;
    move(job, &image->unsent);
}

static void restart_all(struct nbd_image *image, const struct list *list)
{
    for (uint32_t turns = list->count; turns > 0; turns--) {
        restart(image, job_of(list->first));
    }
}

static void finish(struct nbd_image *image, struct job *job, int result)
{
    struct image_task *const task = job->task;

    list_remove(job->list, &job->link);
    image->ill_fated -= job->losses >= MAX_LOSSES;
    free(job);
    image->changes -= task_is_change(task);
    image->connection.fruitless = 0;
    if (image->connection.established && !jobs_exist(image) && image->in_flight.count == 0) {
        connection_expect_nothing(image);
    }
    if (result == 0 && task->kind == IO_READ) {
        kept_correct_read(&image->kept, task);
    }
    verify_learn(image, task, result);
    task->done(task, result);
}

static void finish_all(struct nbd_image *image, const struct list *list, int result)
{
    for (const struct link *link = list->first, *next; link != NULL; link = next) {
        next = link->next;
        finish(image, job_of(link), result);
    }
}

void jobs_start(struct image *base, struct image_task *task)
{
    struct nbd_image *const image = nbd_image_of(base);

    struct job *const job = image->cancelled ? NULL : calloc(1, sizeof *job);
    if (job == NULL) {
        task->done(task, image->cancelled ? -ECANCELED : -ENOMEM);
        return;
    }
    job->task = task;
    job->number = ++image->last_job;
    restart(image, job);
    image->changes += task_is_change(task);
    connection_expect_answer(image);
}

void jobs_release_held(struct nbd_image *image)
{
    restart_all(image, &image->held);
}

bool jobs_work_on(const struct nbd_image *image, struct page_range pages)
{
    const struct list *const lists[] = {&image->unsent, &image->sent, &image->unflushed,
                                        &image->flushing};

    for (size_t i = 0; i < LENGTH(lists); i++) {
        for (const struct link *link = lists[i]->first; link != NULL; link = link->next) {
            const struct image_task *const task = job_of(link)->task;

            if (!task_is_seek(task) && page_ranges_overlap(pages, task_pages(task))) {
                return true;
            }
        }
    }
    return false;
}

static void await_flush(struct nbd_image *image, struct job *job)
{
    const uint64_t due = job->task->background ? monotonic_now() + FLUSH_DELAY : 0;

    move(job, &image->unflushed);
    image->unflushed_bytes += job->task->length;
    image->flush_due = min_u64(image->flush_due, due);
    job->task->resting(job->task);
}

static void clear_batch(struct nbd_image *image)
{
    image->unflushed_bytes = 0;
    image->flush_due = NEVER;
}

static bool has_fua_in_flight(const struct nbd_image *image)
{
    for (const struct link *link = image->in_flight.first; link != NULL; link = link->next) {
        if (command_of(link)->fua) {
            return true;
        }
    }
    return false;
}

/* A server may report a lost write only once, so a flush and FUA never run side by side. */
static void flush_if_due(struct nbd_image *image)
{
    if (image->flush_due == NEVER || image->flush_in_flight || image->spare.count == 0) {
        return;
    }
    if ((image->unflushed.count == image->changes || image->unflushed.count >= FLUSH_JOBS ||
         image->unflushed_bytes >= FLUSH_BYTES || image->flush_due <= monotonic_now()) &&
        !has_fua_in_flight(image)) {
        while (image->unflushed.first != NULL) {
            move(job_of(image->unflushed.first), &image->flushing);
        }
        clear_batch(image);
        image->flush_in_flight = true;
        command_send(image, &(struct command){.type = COMMAND_FLUSH});
    }
}

/* A lone change saves a round trip with FUA. Several are cheaper with one flush. */
static bool takes_fua(const struct nbd_image *image, const struct command *plan)
{
    const struct offer *const offer = &image->connection.offer;
    const struct image_task *const task = plan->job->task;

    return offer->can_fua && task_is_change(task) &&
           (!offer->can_flush || (image->changes == 1 && !image->flush_in_flight &&
                                  !task->background && plan->to - plan->from == task->length));
}

static void send_next(struct nbd_image *image, struct job *job, struct command *plan)
{
    const struct image_task *const task = job->task;

    if (job->cursor == task->offset) {
        job->epoch = image->epoch;
    }
    plan->fua = takes_fua(image, plan);
    job->needs_flush |= task_is_change(task) && !plan->fua && image->connection.offer.can_flush;
    job->in_flight++;
    job->cursor = plan->to;
    move(job, task_is_seek(task) || plan->to == task->offset + task->length ? &image->sent
                                                                            : &image->unsent);
    command_send(image, plan);
}

/* False if the job must be held back. */
static bool admit(struct nbd_image *image, struct job *job)
{
    const struct page_range pages = task_pages(job->task);

    if (!job->admitted && (job->admitted = kept_admit(image, job)) && task_is_change(job->task)) {
        witnesses_forget(&image->witnesses, pages.first, pages.end);
    }
    return job->admitted;
}

/* Deals with a job that gets no command of its own yet, and otherwise returns false. */
static bool settle_at_once(struct nbd_image *image, struct job *job)
{
    const struct offer *const offer = &image->connection.offer;

    if (job->task->kind == IO_SYNC && offer->can_flush) {
        await_flush(image, job);
    } else if (job->task->kind == IO_SYNC) {
        finish(image, job, 0);
    } else if (task_is_seek(job->task) && (!offer->can_map || image->kept.count > 0)) {
        /* A late zeroing may have made a hole where a kept page belongs. */
        finish(image, job, -EOPNOTSUPP);
    } else if (!admit(image, job)) {
        move(job, &image->held);
        job->task->resting(job->task);
    } else {
        return false;
    }
    return true;
}

bool jobs_send(struct nbd_image *image)
{
    bool reported = false;

    flush_if_due(image);
    for (bool again = image->renewal.phase == RENEWAL_IDLE; again;) {
        const struct link *link = image->unsent.first;
        bool starved = false; /* so that small buffers cannot keep a large one out for ever */

        again = false;
        commands_reuse_buffers(image);
        for (uint32_t turns = image->unsent.count; turns > 0 && image->spare.count > 0; turns--) {
            struct job *const job = job_of(link);

            link = link->next;
            if (settle_at_once(image, job)) {
                reported = true;
                continue;
            }
            struct command plan = command_plan(image, job);
            starved |= command_lacks_buffer(image, &plan);
            if (!(starved && plan.buffered && plan.type != COMMAND_READ) &&
                !command_collides(image, &plan)) {
                send_next(image, job, &plan);
                again = true;
            }
        }
    }
    return reported;
}

/* After a flush or FUA has failed, the server may have dropped any write that was not yet stable.
 */
static void distrust_server(struct nbd_image *image)
{
    image->epoch++;
    restart_all(image, &image->unflushed);
    clear_batch(image);
}

static void end_flush(struct nbd_image *image, int error)
{
    image->flush_in_flight = false;
    image_count(&image->base, IO_SYNC, 0, error);
    if (error != 0) {
        distrust_server(image);
    } else {
        image->base.needs_no_sync = true;
    }
    finish_all(image, &image->flushing, error);
}

static void go_on_seeking(struct nbd_image *image, struct job *job, const struct command *answer)
{
    struct image_task *const task = job->task;

    if (answer->extent_end <= answer->from) {
        finish(image, job, -EPROTO);
    } else if (answer->extent_is_zero == (task->kind == IO_SEEK_HOLE)) {
        task->offset = answer->from;
        finish(image, job, 0);
    } else if (answer->extent_end >= image->base.bytes) {
        task->offset = image->base.bytes;
        finish(image, job, task->kind == IO_SEEK_HOLE ? 0 : -ENXIO);
    } else {
        job->cursor = answer->extent_end;
        move(job, &image->unsent);
    }
}

static void end_command(struct nbd_image *image, const struct command *answer)
{
    struct job *const job = answer->job;

    if (answer->error != 0) {
        job->error = answer->error;
        move(job, &image->sent); /* its other commands need not be sent */
        if (answer->fua) {
            distrust_server(image);
        }
    }
    if (--job->in_flight > 0 || job->list != &image->sent || job->interrupted) {
        return;
    }
    if (job->error == 0 && task_is_seek(job->task)) {
        go_on_seeking(image, job, answer);
    } else if (job->error != 0 || !job->needs_flush) {
        finish(image, job, job->error);
    } else if (job->epoch != image->epoch) {
        restart(image, job);
    } else {
        await_flush(image, job);
    }
}

static void note_progress(struct nbd_image *image, const struct command *answer)
{
    const struct link *const oldest = image->in_flight.first;

    if (image->base.expected_since != 0 && image->ill_fated == 0 &&
        (oldest == NULL || answer->sent_at <= command_of(oldest)->sent_at + SAME_AGE)) {
        image->base.expected_since = image->connection.heard_at;
    }
}

bool jobs_collect(struct nbd_image *image)
{
    const bool any = image->answered.count > 0;

    /* Once the handle has died, the answers are libnbd's and not the server's. */
    while (image->answered.first != NULL && !connection_is_broken(&image->connection)) {
        struct command *const command = command_of(image->answered.first);

        if (!command_conclude(command)) {
            continue;
        }
        const struct command answer = *command;
        command_release(command);
        if (answer.error == -ESHUTDOWN) {
            image->connection.dismissed = true;
            if (answer.job != NULL) {
                answer.job->interrupted = true;
            }
            continue;
        }
        note_progress(image, &answer);
        if (answer.job != NULL) {
            end_command(image, &answer);
        } else {
            end_flush(image, answer.error);
        }
    }
    return any;
}

void jobs_restart(struct nbd_image *image)
{
    while (image->in_flight.first != NULL) {
        command_release(command_of(image->in_flight.first));
    }
    while (image->answered.first != NULL) {
        command_release(command_of(image->answered.first));
    }
    restart_all(image, &image->unsent);
    restart_all(image, &image->held);
    restart_all(image, &image->sent);
    restart_all(image, &image->flushing);
    restart_all(image, &image->unflushed);
    clear_batch(image);
    image->flush_in_flight = false;
}

void jobs_note_loss(struct nbd_image *image)
{
    jobs_restart(image);
    for (const struct link *link = image->unsent.first; link != NULL; link = link->next) {
        image->ill_fated += ++job_of(link)->losses == MAX_LOSSES;
    }
}

void jobs_fail(struct nbd_image *image, int error)
{
    jobs_restart(image);
    finish_all(image, &image->unsent, error);
}
