#include "config.h"

#include "control/meter.h"

#include "base/monotonic.h"

_Static_assert(CURVE_POINTS <= CONTROL_MAX_POINTS, "the curve must fit");

/*
 * Before the reply, so that a caller finds its request counted. The reply also wakes the caller,
 * who may then keep this thread from its processor for a while that is not the request's.
 */
static void measure(struct meter *meter, const struct request *request, uint64_t bytes)
{
    struct queue_counts *const queue = &meter->queues[request->queue];
    struct traffic *const traffic = request->kind == REQUEST_READ ? &queue->reads : &queue->writes;

    atomic_fetch_add_explicit(&traffic->requests, 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&traffic->bytes, bytes, memory_order_relaxed);
    histogram_add(&queue->latencies[request->deadline->waited ? CONTROL_MISS : CONTROL_HIT],
                  monotonic_now() - request->began);
}

static void answer(struct read_sink *sink, const struct request *request, int error,
                   struct iovec *vector, uint32_t count)
{
    struct meter *const meter = CONTAINER_OF(sink, struct meter, sink);

    measure(meter, request,
            error == 0 ? volume_clip(meter->volume, request->offset, request->length) : 0);
    meter->client->answer(meter->client, request, error, vector, count);
}

static void record(const struct meter *meter, const struct request *request)
{
    const uint64_t length = volume_clip(meter->volume, request->offset, request->length);

    if (request->kind == REQUEST_READ || request->kind == REQUEST_WRITE) {
        recorder_add(meter->recorder,
                     request->kind == REQUEST_READ ? RECORDED_READ : RECORDED_WRITE,
                     request->offset, length);
    } else if (request->kind == REQUEST_ZERO || request->kind == REQUEST_DISCARD) {
        recorder_add(meter->recorder, RECORDED_TRIM, request->offset, length);
    }
    if (request->kind == REQUEST_SYNC || (request->sync && length > 0)) {
        recorder_add(meter->recorder, RECORDED_SYNC, 0, 0);
    }
}

ssize_t meter_serve(struct meter *meter, struct request *request)
{
    if (meter->recorder != NULL) {
        record(meter, request);
    }
    request->sink = &meter->sink;

    const ssize_t result = volume_serve(meter->volume, request);
    if (request->kind == REQUEST_WRITE) {
        measure(meter, request, result > 0 ? (uint64_t)result : 0);
    }
    return result;
}

void meter_init(struct meter *meter, struct volume *volume)
{
    meter->volume = volume;
    meter->sink.answer = answer;
    meter->started = monotonic_now();
    meter->baseline.taken_at = meter->mounted_at = monotonic_read(CLOCK_REALTIME);
    pthread_mutex_init(&meter->lock, NULL);
}

void meter_destroy(struct meter *meter)
{
    pthread_mutex_destroy(&meter->lock);
}

static void read_curve(struct bc_pool *pool, struct control_status *status)
{
    struct curve_estimate curve;

    pool_read_curve(pool, &curve);
    status->sampled_accesses = curve.sampled;
    status->point_count = CURVE_POINTS;
    for (size_t i = 0; i < CURVE_POINTS; i++) {
        /* A sample may overflow its simulated cache by chance, while the real one holds it all. */
        const size_t point =
            status->pool.evictions == 0 && i > CURVE_OWN_POINT ? CURVE_OWN_POINT : i;

        status->points[i] = (struct control_point){
            .cache_bytes = curve.points[i].frames * PAGE_BYTES,
            .miss_ratio = (uint64_t)(curve.points[point].miss_ratio * CONTROL_RATIO_UNIT),
        };
    }
}

static void read_link(const struct volume *volume, struct mount_stats *mount)
{
    struct store *const store = pool_store(volume_pool(volume));
    const struct store_link reads = store_link(store, IO_READ);
    const struct store_link writes = store_link(store, IO_WRITE);
    const struct volume_guesses guesses = volume_read_guesses(volume);

    mount->readahead_window_bytes = guesses.window;
    mount->fetch_around_bytes = guesses.around;
    mount->image_delay_seconds = reads.delay != 0 ? reads.delay : writes.delay;
    mount->image_read_rate = reads.rate;
    mount->image_write_rate = writes.rate;
}

static void read_totals(const struct meter *meter, struct control_report *report)
{
    report->status.image_bytes = volume_bytes(meter->volume);
    report->mounted_at = report->counted_since = meter->mounted_at;
    report->taken_at = monotonic_read(CLOCK_REALTIME);
    report->elapsed = monotonic_now() - meter->started;
    report->status.stat_count = sizeof report->status.pool / sizeof(uint64_t);
    pool_read_stats(volume_pool(meter->volume), &report->status.pool);
    report->stat_count = sizeof report->mount / sizeof(uint64_t);
    for (const struct queue_counts *queue = meter->queues; queue < meter->queues + REQUEST_QUEUES;
         queue++) {
        report->mount.file_reads += queue->reads.requests;
        report->mount.file_read_bytes += queue->reads.bytes;
        report->mount.file_writes += queue->writes.requests;
        report->mount.file_written_bytes += queue->writes.bytes;
        for (size_t i = 0; i < CONTROL_OUTCOMES; i++) {
            struct histogram copy;

            histogram_read(&queue->latencies[i], &copy);
            histogram_merge(&report->latencies[i], &copy);
        }
    }
    read_link(meter->volume, &report->mount);
    read_curve(volume_pool(meter->volume), &report->status);
}

void meter_read(struct meter *meter, enum meter_reading reading, struct control_report *report)
{
    pthread_mutex_lock(&meter->lock);
    read_totals(meter, report);
    if (reading == METER_AND_RESET) {
        const struct control_report earlier = meter->baseline;

        pool_reset_curve(volume_pool(meter->volume));
        meter->baseline = *report;
        control_report_subtract(report, &earlier);
    } else if (reading == METER_SINCE_RESET) {
        control_report_subtract(report, &meter->baseline);
    }
    pthread_mutex_unlock(&meter->lock);
}
