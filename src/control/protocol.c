/* What both ends of the control channel do with its messages. */
#include "config.h"

#include "control/protocol.h"

#include <string.h>

#include "base/util.h"

static void subtract(enum stat_kind kind, uint64_t *value, uint64_t earlier)
{
    if (kind == STAT_COUNTER) {
        *value -= min_u64(*value, earlier);
    }
}

void control_report_subtract(struct control_report *report, const struct control_report *earlier)
{
#define X(key, kind, ...) subtract(kind, &report->status.pool.key, earlier->status.pool.key);
    POOL_STATS(X)
#undef X
#define X(key, kind, ...) subtract(kind, &report->mount.key, earlier->mount.key);
    MOUNT_STATS(X)
#undef X
    for (size_t i = 0; i < CONTROL_OUTCOMES; i++) {
        histogram_subtract(&report->latencies[i], &earlier->latencies[i]);
    }
    report->counted_since = earlier->taken_at;
    report->elapsed -= earlier->elapsed;
}

const char *control_error_text(int error)
{
    return error == CONTROL_IMAGE_DELETED ? "the image has been deleted or replaced"
                                          : strerror(error);
}

const char *control_error_advice(int error)
{
    return error == CONTROL_IMAGE_DELETED ? "copy the mounted file to keep it"
                                          : "mend the image and try again";
}
