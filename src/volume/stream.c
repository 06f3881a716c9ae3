#include "config.h"

#include "volume/stream.h"

#include "base/util.h"

/* Two random requests meet by chance now and then; three in a row do not. */
#define CONFIRMING_REQUESTS 3
#define FIRST_WINDOW 16
#define WINDOW_GROWTH 4
/* A stream that has seen none of the last so many requests has ended. */
#define STREAM_LIFETIME 1024

void stream_table_init(struct stream_table *table, uint32_t max_window, uint32_t budget,
                       page_id page_count)
{
    *table = (struct stream_table){
        .max_window = max_window,
        .budget = budget,
        .page_count = page_count,
    };
    for (uint32_t slot = 0; slot < STREAM_SLOTS; slot++) {
        table->expected[slot] = UINT64_MAX;
    }
    pthread_mutex_init(&table->lock, NULL);
}

void stream_table_destroy(struct stream_table *table)
{
    pthread_mutex_destroy(&table->lock);
}

void stream_table_set_limits(struct stream_table *table, uint32_t max_window, uint32_t budget)
{
    pthread_mutex_lock(&table->lock);
    table->max_window = max_window;
    table->budget = budget;
    pthread_mutex_unlock(&table->lock);
}

static bool is_live(const struct stream_table *table, const struct stream *stream)
{
    return stream->requests >= CONFIRMING_REQUESTS &&
           table->clock - stream->last_use < STREAM_LIFETIME;
}

/* Whether a request is near enough to be one that overtook, or was overtaken, in a deep queue. */
static bool is_out_of_order(const struct stream_table *table, uint32_t slot, uint64_t offset,
                            uint32_t length)
{
    const uint64_t slack = min_u64((uint64_t)length * 8, MIB);

    return offset + slack - table->expected[slot] <= 2 * slack &&
           is_live(table, &table->streams[slot]);
}

/* The slot of the request's stream, or else of a new one in place of the least promising. */
static uint32_t find_stream(struct stream_table *table, uint64_t offset, uint32_t length)
{
    uint32_t spare = 0;
    uint64_t spare_worth = UINT64_MAX;

    for (uint32_t slot = 0; slot < STREAM_SLOTS; slot++) {
        if (table->expected[slot] == offset) {
            return slot;
        }
    }
    for (uint32_t slot = 0; slot < STREAM_SLOTS; slot++) {
        const struct stream *const stream = &table->streams[slot];
        /* Random requests displace each other, and no stream that is going on. */
        const uint64_t worth = stream->last_use + (is_live(table, stream) ? table->clock : 0);

        if (is_out_of_order(table, slot, offset, length)) {
            return slot;
        }
        if (worth < spare_worth) {
            spare = slot;
            spare_worth = worth;
        }
    }
    table->streams[spare] = (struct stream){0};
    table->expected[spare] = offset;
    return spare;
}

/* Streams share the budget, or they would displace each other's pages before those are read. */
static uint32_t window_limit(const struct stream_table *table)
{
    uint32_t live = 0;

    for (uint32_t slot = 0; slot < STREAM_SLOTS; slot++) {
        live += is_live(table, &table->streams[slot]);
    }
    return min_u32(table->budget / max_u64(live, 1), table->max_window);
}

/* Keeps a window of pages ahead of the reader, topped up when half of it has been used. */
static void plan(struct stream_table *table, uint32_t length, struct stream_advice *advice)
{
    struct stream *const stream = &table->streams[advice->slot];
    const page_id reader = pages_covering(table->expected[advice->slot]);

    stream->ahead = max_u64(stream->ahead, reader);
    if (stream->ahead - reader > stream->window / 2) {
        return;
    }
    const uint64_t wanted =
        max_u64(max_u64(stream->window, pages_covering(length)) * WINDOW_GROWTH, FIRST_WINDOW);
    stream->window = min_u32(wanted, window_limit(table));

    const page_id end = min_u64(reader + stream->window, table->page_count);
    if (end > stream->ahead) {
        advice->first = stream->ahead;
        advice->count = (uint32_t)(end - stream->ahead);
        stream->ahead = end;
    }
}

struct stream_advice stream_observe(struct stream_table *table, uint64_t offset, uint32_t length)
{
    pthread_mutex_lock(&table->lock);
    table->clock++;

    const uint32_t slot = find_stream(table, offset, length);
    struct stream *const stream = &table->streams[slot];
    const bool follows = stream->requests > 0 && table->expected[slot] == offset;

    stream->last_use = table->clock;
    stream->requests += stream->requests < CONFIRMING_REQUESTS;
    table->expected[slot] = max_u64(table->expected[slot], offset + length);

    const enum access_kind kind = is_live(table, stream) ? ACCESS_SCAN : ACCESS_LOOKUP;
    struct stream_advice advice = {
        .first_kind = follows && offset % PAGE_BYTES != 0 ? ACCESS_REPEAT : kind,
        .kind = kind,
        .slot = slot,
    };
    if (kind == ACCESS_SCAN && table->max_window > 0) {
        plan(table, length, &advice);
    }
    pthread_mutex_unlock(&table->lock);
    return advice;
}

void stream_fall_short(struct stream_table *table, const struct stream_advice *advice,
                       uint32_t done)
{
    struct stream *const stream = &table->streams[advice->slot];

    pthread_mutex_lock(&table->lock);
    if (stream->ahead == advice->first + advice->count) {
        stream->ahead = advice->first + done;
    }
    pthread_mutex_unlock(&table->lock);
}
