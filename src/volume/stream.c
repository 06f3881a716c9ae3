#include "config.h"

#include "volume/stream.h"

#include "base/util.h"

/* Two random requests meet by chance now and then; three in a row do not. */
#define CONFIRMING_REQUESTS 3
#define MAX_STRIDE ((int64_t)(1024 * MIB))
/* The table's clock ticks for each request, and again for each so many bytes of it. */
#define TICK_BYTES (512 * KIB)
/* A stream that has been silent for so many ticks has ended. */
#define STREAM_LIFETIME 1024
/* After so many with no miss, it leaves its share of the budget to the others. */
#define SHARING_TIME 96
/* In a deep queue, a request may be so many places early or late. */
#define DISORDER 8
#define MAX_SLACK ((int64_t)(4 * MIB))

#define FIRST_WINDOW 16
#define FIRST_RECORDS 6
#define MAX_RECORDS 256 /* each is a request of its own, so more would only queue */
#define TOP_UP_PAGES 256
#define TOP_UP_RECORDS 8
#define PAGE ((int64_t)PAGE_BYTES)

struct extent {
    int64_t start;
    int64_t end;
};

static int64_t magnitude(int64_t number)
{
    return number < 0 ? -number : number;
}

static bool is_live(const struct stream_table *table, const struct stream *stream)
{
    return stream->requests >= CONFIRMING_REQUESTS &&
           table->clock - stream->last_use < STREAM_LIFETIME;
}

/* How many strides past the stream's furthest record the one lies that an offset falls in. */
static int64_t strides_to(const struct stream *stream, int64_t offset)
{
    const int64_t size = magnitude(stream->stride);
    const int64_t distance = offset - stream->start;
    const int64_t count = (distance >= 0 ? distance : distance - size + 1) / size;

    return stream->stride > 0 ? count : -count;
}

static bool is_near(const struct stream *stream, struct extent request)
{
    if (stream->stride == 0) {
        const int64_t slack = DISORDER * (request.end - request.start);
        const int64_t distance =
            stream->backward ? request.end - stream->start : request.start - stream->end;

        return magnitude(distance) <= (slack < MAX_SLACK ? slack : MAX_SLACK);
    }
    if (magnitude(request.start - stream->start) > DISORDER * magnitude(stream->stride)) {
        return false;
    }
    /* A piece of a record may begin anywhere up to its known end. */
    return request.start - strides_to(stream, request.start) * stream->stride <= stream->end;
}

static bool adjoins(const struct stream *stream, struct extent request)
{
    return stream->last_use != 0 && stream->stride == 0 &&
           (request.start == stream->end ||
            (request.end == stream->start &&
             (stream->backward || stream->requests < CONFIRMING_REQUESTS)));
}

/* Of two streams that a request adjoins, the longer gets it, or else the one that goes forward. */
static uint32_t claim(const struct stream *stream, struct extent request)
{
    return 2 * stream->requests + (request.start == stream->end);
}

/* The request's stream, or NULL and then the least promising one in spare. */
static struct stream *find_stream(struct stream_table *table, struct extent request,
                                  struct stream **spare)
{
    struct stream *adjoining = NULL;
    struct stream *near = NULL;
    uint64_t spare_worth = UINT64_MAX;

    for (struct stream *stream = table->streams; stream < table->streams + STREAM_SLOTS; stream++) {
        const bool live = is_live(table, stream);
        /* Random requests displace each other, and no stream that is going on. */
        const uint64_t worth = stream->last_use + (live ? table->clock : 0);

        if (adjoins(stream, request)) {
            adjoining = adjoining == NULL || claim(stream, request) > claim(adjoining, request)
                            ? stream
                            : adjoining;
        } else if (live && is_near(stream, request)) {
            near = near == NULL || stream->stride != 0 ? stream : near;
        }
        if (worth < spare_worth) {
            *spare = stream;
            spare_worth = worth;
        }
    }
    return near != NULL && (adjoining == NULL || !is_live(table, adjoining)) ? near : adjoining;
}

static struct recent_miss *miss_slot(struct stream_table *table, int64_t offset)
{
    return &table->by_offset[mix_u64((uint64_t)offset) % MISS_SLOTS];
}

/* True if misses have led up to the offset by this stride, more or less in order. */
static bool has_progression(struct stream_table *table, int64_t offset, int64_t stride,
                            uint32_t terms)
{
    uint64_t later = table->misses;

    for (int64_t back = 1; back < terms; back++) {
        const struct recent_miss *const miss = miss_slot(table, offset - back * stride);

        if (miss->offset != offset - back * stride || miss->number == 0 ||
            miss->number + RECENT_MISSES < later || miss->number > later + DISORDER / 2) {
            return false;
        }
        later = miss->number;
    }
    return true;
}

/* Notes a miss that belongs to no stream. Returns the shortest stride that it goes on with, or 0.
 */
static int64_t note_miss(struct stream_table *table, int64_t offset, uint32_t terms)
{
    int64_t best = 0;

    for (size_t i = 0; i < RECENT_MISSES; i++) {
        const int64_t stride = offset - table->latest[i];

        if (stride != 0 && magnitude(stride) <= (best != 0 ? magnitude(best) : MAX_STRIDE) &&
            has_progression(table, offset, stride, terms)) {
            best = stride;
        }
    }
    table->latest[table->misses++ % RECENT_MISSES] = offset;
    *miss_slot(table, offset) = (struct recent_miss){offset, table->misses};
    return best;
}

static struct stream start_stream(struct extent request, int64_t stride)
{
    /* A gap of less than a page saves nothing. */
    const bool has_gaps = magnitude(stride) >= request.end - request.start + PAGE;

    return (struct stream){
        .requests = stride != 0 ? CONFIRMING_REQUESTS : 1,
        .start = request.start,
        .end = request.end,
        .stride = has_gaps ? stride : 0,
        .backward = stride < 0,
        .records = FIRST_RECORDS,
    };
}

/* Where the stream's next record begins, or for one without gaps its next page. */
static int64_t front_of(const struct stream *stream)
{
    if (stream->stride != 0) {
        return stream->start + stream->stride;
    }
    return stream->backward ? stream->start / PAGE * PAGE - PAGE
                            : (stream->end + PAGE - 1) / PAGE * PAGE;
}

static void extend(struct stream *stream, struct extent request)
{
    const int64_t front = front_of(stream);
    const bool was_backward = stream->backward;

    stream->requests += stream->requests < CONFIRMING_REQUESTS;
    if (stream->stride != 0) {
        const int64_t strides = strides_to(stream, request.start);
        const int64_t end = request.end - strides * stream->stride;

        if (end > stream->end) {
            stream->end = end;
            stream->lead = 0; /* the records are longer than those that were read ahead */
        }
        if (strides > 0) {
            stream->start += strides * stream->stride;
            stream->end += strides * stream->stride;
            stream->records = min_u32(stream->records + (uint64_t)strides, MAX_RECORDS);
        }
    } else if (request.end > stream->end) {
        stream->end = request.end;
        stream->backward = false;
    } else if (request.start < stream->start) {
        stream->start = request.start;
        stream->backward = true;
    }
    const int64_t advance = magnitude(front_of(stream) - front);
    stream->lead =
        stream->lead > advance && stream->backward == was_backward ? stream->lead - advance : 0;
}

/*
 * Streams share the budget, or they would displace each other's pages before those are read. One
 * that finds its pages cached takes none of it.
 */
static uint32_t window_limit(const struct stream_table *table, const struct stream *asking,
                             const struct stream_limits *limits)
{
    uint32_t sharing = 1;

    for (const struct stream *stream = table->streams; stream < table->streams + STREAM_SLOTS;
         stream++) {
        sharing += stream != asking && is_live(table, stream) && stream->last_miss != 0 &&
                   table->clock - stream->last_miss < SHARING_TIME;
    }
    return min_u32(limits->budget / sharing, limits->window);
}

/* How many records of the advice's kind are to be ahead of the reader. */
static uint32_t window_of(const struct stream *stream, const struct stream_advice *advice,
                          uint32_t limit, uint32_t growth)
{
    if (stream->stride == 0) {
        const uint64_t pages = pages_covering((uint64_t)(stream->end - stream->start));

        return min_u32(max_u64(pages * growth, FIRST_WINDOW), limit);
    }
    const bool aligned = stream->start % PAGE == 0 && stream->stride % PAGE == 0;
    const uint64_t pages = pages_covering(advice->length) + !aligned;

    return min_u32(min_u64((uint64_t)stream->records * growth, limit / pages), MAX_RECORDS);
}

/* Keeps a window ahead of the reader, topped up whenever a request's worth of it has been used. */
static void plan(struct stream_table *table, const struct stream_limits *limits,
                 struct stream_advice *advice)
{
    struct stream *const stream = &table->streams[advice->slot];
    const bool has_gaps = stream->stride != 0;
    const uint32_t top_up = has_gaps ? TOP_UP_RECORDS : TOP_UP_PAGES;

    advice->step = has_gaps ? stream->stride : stream->backward ? -PAGE : PAGE;
    advice->length =
        min_u32(has_gaps ? (uint64_t)(stream->end - stream->start) : PAGE_BYTES, 1024 * MIB);

    const int64_t size = magnitude(advice->step);
    const uint32_t lead = (uint32_t)(stream->lead / size);
    uint32_t window = window_of(stream, advice, limits->window, limits->growth);

    /* Counting the streams takes time, so it is done only if the largest window is due. */
    if (lead + min_u32(window / 2, top_up) > window) {
        return;
    }
    window = window_of(stream, advice, window_limit(table, stream, limits), limits->growth);
    if (lead + min_u32(window / 2, top_up) > window) {
        return;
    }
    advice->offset = front_of(stream) + lead * advice->step;

    const int64_t bytes = (int64_t)limits->volume_bytes;
    const int64_t room = advice->step > 0 ? bytes - 1 - advice->offset : advice->offset;

    advice->count = room >= 0 ? min_u32((uint64_t)(room / size) + 1, window - lead) : 0;
    stream->lead += advice->count * size;
}

struct stream_advice stream_observe(struct stream_table *table, const struct stream_limits *limits,
                                    uint64_t offset, uint32_t length, bool missed)
{
    const struct extent request = {(int64_t)offset, (int64_t)(offset + length)};
    struct stream *spare = table->streams;

    table->clock += 1 + length / TICK_BYTES;

    struct stream *stream = find_stream(table, request, &spare);
    const bool follows = stream != NULL && request.start == stream->end;
    const int64_t stride = missed && (stream == NULL || !is_live(table, stream))
                               ? note_miss(table, request.start, limits->evidence)
                               : 0;

    if (stream != NULL && stride == 0) {
        extend(stream, request);
    } else {
        stream = stream != NULL ? stream : spare;
        *stream = start_stream(request, stride);
    }
    stream->last_use = table->clock;
    stream->last_miss = missed ? table->clock : stream->last_miss;

    const enum access_kind kind = is_live(table, stream) ? ACCESS_SCAN : ACCESS_LOOKUP;
    struct stream_advice advice = {
        .first_kind = follows && offset % PAGE_BYTES != 0 ? ACCESS_REPEAT : kind,
        .kind = kind,
        .slot = (uint32_t)(stream - table->streams),
    };
    if (kind == ACCESS_SCAN && limits->window > 0) {
        plan(table, limits, &advice);
    }
    return advice;
}

void stream_fall_short(struct stream_table *table, const struct stream_advice *advice,
                       uint32_t done)
{
    struct stream *const stream = &table->streams[advice->slot];
    const int64_t asked_end = advice->offset + advice->count * advice->step;
    const int64_t missing = (advice->count - done) * magnitude(advice->step);

    /* Unless it has been planned further since, or is another stream by now. */
    if (magnitude(asked_end - front_of(stream)) == stream->lead) {
        stream->lead = stream->lead > missing ? stream->lead - missing : 0;
    }
}
