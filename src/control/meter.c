#include "config.h"

#include "control/meter.h"

#include <stdio.h>
#include <string.h>

#include "base/monotonic.h"
#include "daemon/tuning.h"
#include "fuse/internal.h"
#include "image/file.h"

_Static_assert(CURVE_POINTS <= CONTROL_MAX_POINTS, "the curve must fit");

#define SET_TEXT(field, text) snprintf(field, sizeof(field), "%s", text)

void meter_init(struct meter *meter, uint64_t mounted_at)
{
    meter->started = monotonic_now();
    meter->baseline.taken_at = mounted_at;
    pthread_mutex_init(&meter->lock, NULL);
}

void meter_destroy(struct meter *meter)
{
    pthread_mutex_destroy(&meter->lock);
}

static void read_settings(const struct mount_config *config, struct control_report *report)
{
    const struct options options = tuning_read(config->tuning);
    const struct image *const image = scheduler_image(pool_store(config->pool));
    struct control_status *const status = &report->status;

    status->image_bytes = volume_bytes(config->volume);
    SET_TEXT(status->image, config->image);
    SET_TEXT(status->policy, policy_names()[options.policy]);
    SET_TEXT(status->io_engine, scheduler_engine_name(pool_store(config->pool)));
    SET_TEXT(status->image_io, image_io_names[image->direct ? IMAGE_IO_DIRECT : IMAGE_IO_BUFFERED]);
    SET_TEXT(report->connection, image_connection_name(image));
    SET_TEXT(report->write_mode, write_mode_names[options.write_mode]);
    SET_TEXT(report->log_level, log_level_names[options.log_level]);
    report->mount.k = options.k;
    report->mount.dirty_ratio = options.dirty_ratio;
    report->mount.dirty_expire = options.dirty_expire;
    report->mount.readahead = options.readahead;
    report->mount.spin = options.spin_microseconds;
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

static void read_totals(const struct mount *mount, struct control_report *report)
{
    const struct meter *const meter = &mount->meter;

    report->mounted_at = report->counted_since = mount->mounted_at;
    report->taken_at = monotonic_read(CLOCK_REALTIME);
    report->elapsed = monotonic_now() - meter->started;
    report->status.stat_count = sizeof report->status.pool / sizeof(uint64_t);
    pool_read_stats(mount->config.pool, &report->status.pool);
    report->stat_count = sizeof report->mount / sizeof(uint64_t);
    report->mount.file_reads = meter->reads.requests;
    report->mount.file_read_bytes = meter->reads.bytes;
    report->mount.file_writes = meter->writes.requests;
    report->mount.file_written_bytes = meter->writes.bytes;
    for (size_t i = 0; i < CONTROL_OUTCOMES; i++) {
        histogram_read(&meter->latencies[i], &report->latencies[i]);
    }
    read_curve(mount->config.pool, &report->status);
}

void meter_read(struct mount *mount, enum meter_reading reading, struct control_report *report)
{
    struct meter *const meter = &mount->meter;

    memset(report, 0, sizeof *report);
    read_settings(&mount->config, report);

    pthread_mutex_lock(&meter->lock);
    read_totals(mount, report);
    if (reading == METER_AND_RESET) {
        const struct control_report earlier = meter->baseline;

        pool_reset_curve(mount->config.pool);
        meter->baseline = *report;
        control_report_subtract(report, &earlier);
    } else if (reading == METER_SINCE_RESET) {
        control_report_subtract(report, &meter->baseline);
    }
    pthread_mutex_unlock(&meter->lock);
}
