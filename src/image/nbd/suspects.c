/*
 * Changes that were unanswered when their connection ended. NBD has no fencing, so the server may
 * still carry one out, over newer data. Its range is suspect until a new connection has been there
 * for the timeout. kept.c looks after the newer data.
 */
#include "config.h"

#include "image/nbd/internal.h"

static void add(struct suspects *suspects, struct suspect suspect)
{
    if (suspects->count < MAX_SUSPECTS) {
        suspects->all[suspects->count++] = suspect;
        return;
    }
    /* Suspecting too much costs only time. */
    struct suspect *const last = &suspects->all[MAX_SUSPECTS - 1];
    *last = (struct suspect){
        .pages = {min_u64(last->pages.first, suspect.pages.first),
                  max_u64(last->pages.end, suspect.pages.end)},
        .until = NEVER,
    };
}

void suspects_note_loss(struct nbd_image *image)
{
    const struct list *const lists[] = {&image->in_flight, &image->answered};

    for (size_t i = 0; i < LENGTH(lists); i++) {
        for (const struct link *link = lists[i]->first; link != NULL; link = link->next) {
            const struct command *const command = command_of(link);
            const struct page_range pages = page_range_of(command->offset, command->length);
            const bool zeros = command->type == COMMAND_ZERO || command->data == image->zeros;

            /* An error may be libnbd's own answer, for a handle that has died. */
            if ((command->type == COMMAND_WRITE || command->type == COMMAND_ZERO) &&
                (!command->answered || command->error != 0)) {
                add(&image->suspects, (struct suspect){pages, NEVER, command->job->number, zeros});
                witnesses_forget(&image->witnesses, pages.first, pages.end);
            }
        }
    }
}

/* Not from the loss: a server that was frozen has the old change before it when it wakes. */
void suspects_start_clock(struct suspects *suspects, uint64_t until)
{
    for (uint32_t i = 0; i < suspects->count; i++) {
        if (suspects->all[i].until == NEVER) {
            suspects->all[i].until = until;
        }
    }
}

bool suspects_expire(struct suspects *suspects)
{
    const uint32_t before = suspects->count;
    const uint64_t now = before > 0 ? monotonic_now() : 0;

    suspects->count = 0;
    for (uint32_t i = 0; i < before; i++) {
        if (suspects->all[i].until > now) {
            suspects->all[suspects->count++] = suspects->all[i];
        }
    }
    return suspects->count < before;
}

uint64_t suspects_next_expiry(const struct suspects *suspects)
{
    /* They are in the order of their losses. */
    return suspects->count > 0 ? suspects->all[0].until : NEVER;
}

bool suspect_threatens(const struct suspect *suspect, const struct job *job)
{
    return suspect->job != job->number && !(suspect->zeros && task_is_zeroing(job->task));
}

bool suspects_cover(const struct suspects *suspects, page_id page)
{
    for (uint32_t i = 0; i < suspects->count; i++) {
        const struct suspect *const suspect = &suspects->all[i];

        if (page >= suspect->pages.first && page < suspect->pages.end) {
            return true;
        }
    }
    return false;
}
