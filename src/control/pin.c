#include "config.h"

#include "control/pin.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/progress.h"

struct size_text pin_cache_size(uint64_t pages)
{
    const uint64_t bytes = 2 * pages * PAGE_BYTES;
    const uint64_t unit = bytes < 16 * MIB ? KIB : MIB;
    struct size_text size;

    snprintf(size.text, sizeof size.text, "%" PRIu64 "%c", (bytes + unit - 1) / unit,
             unit == KIB ? 'K' : 'M');
    return size;
}

/* The pages of the volume that a range touches. */
static struct wire_request pages_in(const struct volume *volume, struct control_range range)
{
    const uint64_t length = volume_clip(volume, range.offset, range.length);
    const page_id first = range.offset / PAGE_BYTES;

    return (struct wire_request){
        .first = first, .count = length > 0 ? pages_covering(range.offset + length) - first : 0};
}

static void explain_limit(struct bc_pool *pool, uint64_t needed, struct control_pin *message)
{
    const uint32_t frames = pool_read_config(pool).frames;

    snprintf(message->text, sizeof message->text,
             "that would make %" PRIu64 " pinned pages (%s), and a cache of %s allows %" PRIu32
             ", which is half of it; pin less, %sor first set cache_size=%s",
             needed, text_of_size(needed * PAGE_BYTES).text, text_of_size(frames * PAGE_BYTES).text,
             pool_wired_limit(frames), pool_wired_pages(pool) > 0 ? "unpin something, " : "",
             pin_cache_size(needed).text);
}

int pin_step(struct volume *volume, uint64_t channel, struct control_pin *message,
             struct deadline *deadline)
{
    struct bc_pool *const pool = volume_pool(volume);
    struct wire_request request = pages_in(volume, message->range);
    const uint64_t until = monotonic_now() + PROGRESS_INTERVAL;
    int error = 0;

    /* The commit takes a call of its own, which a caller that was interrupted never makes. */
    request.owner = channel;
    do {
        error = pool_wire(pool, &request, deadline);
    } while (error == -EINPROGRESS && request.left > 0 && monotonic_now() < until);

    message->left_bytes = request.left * PAGE_BYTES;
    message->text[0] = '\0';
    if (error == -E2BIG) {
        explain_limit(pool, request.needed, message);
    } else if (error != 0 && error != -EINPROGRESS) {
        snprintf(message->text, sizeof message->text, "cannot load it from the image: %s",
                 strerror(-error));
    }
    return error;
}

void pin_release(struct volume *volume, struct control_range range)
{
    const struct wire_request pages = pages_in(volume, range);

    pool_unwire(volume_pool(volume), pages.first, pages.count);
}
